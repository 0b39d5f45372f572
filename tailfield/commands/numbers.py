"""Options that hold two numbers."""

import math

from tailfield.errors import InputError


def number_pair(text: str, between: str, option: str, example: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.lower().split(between))
    except ValueError:
        first = second = math.nan
    if not (math.isfinite(first) and math.isfinite(second)):
        raise InputError(f"{option} cannot be {text!r}; give two numbers, as in {example}.")
    return first, second
