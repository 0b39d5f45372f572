"""Units as people write them, and as UDUNITS, which the CF conventions require, knows them."""

import re

STATED_UNITS = "stated_units"  # An attribute: the units in words that UDUNITS does not know.
_SPELLINGS = {
    r"(°|º|deg(rees?)?\.?) ?c(elsius)?|c": "degC",
    r"(°|º|deg(rees?)?\.?) ?f(ahrenheit)?|f": "degF",
    r"cfs|cusecs?": "ft3 s-1",
    r"cumecs?|cms": "m3 s-1",
    r"mph": "mile h-1",
    r"kph|kmh": "km h-1",
    r"kts?|kn": "knot",
    r"tenths of (a )?mm|1/10 ?mm": "0.1 mm",
    r"m of water( equivalent)?|m ?asl|m ?aod": "m",
    r"mm|millimet(re|er)s?": "mm",
    r"hpa|mb": "hPa",
}
_SYMBOL = r"(da|[GMkhdcmuµn])?(m|g|s|Pa|W|J|N|K|L|l|Hz|mol|bar|rad|sr|V|A|t)"
_WORD = (
    r"((kilo|hecto|centi|milli|micro)?(met(re|er)|gram|second|pascal|watt|joule|lit(re|er)|bar)"
    r"|minute|hour|day|week|month|year|knot|mile|kelvin|radian|degree|count)s?"
    r"|min|h|hr|d|yr|in|inch(es)?|ft|f(oo|ee)t|%|percent|ppm|ppb|[Cc]elsius|°[CF]"
    r"|deg(rees?)?_?[CFK]|degrees?_(Celsius|[Ff]ahrenheit|north|east|true)"
)
_FACTOR = rf"(\d+(\.\d+)?(e-?\d+)?|({_SYMBOL}|{_WORD})((\^|\*\*)?-?\d|[²³])?)"
_KNOWN = re.compile(rf"(?!kt$){_FACTOR}(( ?[/*.] ?| per | ){_FACTOR})*")  # Not kilotonnes.


def unit_attributes(units: str) -> dict[str, str]:
    """`units` as they are, or respelled, if UDUNITS knows them; and as stated, if that differs."""
    if len(units) < 60 and _KNOWN.fullmatch(units):
        return {"units": units}
    known = [own for words, own in _SPELLINGS.items() if re.fullmatch(words, units, re.IGNORECASE)]
    return {key: own for key, own in (("units", "".join(known[:1])), (STATED_UNITS, units)) if own}
