"""What a user must be told about fitted margins, with the sites named."""

import numpy as np

from tailfield.estimators.margins.fallbacks import ENOUGH_VALUES, Treatment
from tailfield.estimators.margins.tails import FEWEST_EXCESSES
from tailfield.feedback import some_of
from tailfield.models.margins import GEVMargins, GPDMargins, Margins

_DRY_SHARE_OF_MAXIMA = 0.2


def cautions(values: np.ndarray, margins: Margins) -> tuple[str, ...]:
    """One sentence for each kind of trouble: where it is, and what was done about it."""
    found = _fallbacks(margins) if "treatment" in margins.parameters else []
    return tuple(
        f"At {_sites(margins.names[where])} {sentence}"
        for where, sentence in found + _dry_records(values, margins)
        if where.any()
    )


def _sites(names: np.ndarray) -> str:
    listed = some_of(names.tolist())
    return f"site {listed}" if len(names) == 1 else f"{len(names)} sites ({listed})"


def _fallbacks(margins: Margins) -> list[tuple[np.ndarray, str]]:
    gev, treatment = isinstance(margins, GEVMargins), margins["treatment"]
    family, values = ("GEV", "maxima") if gev else ("GPD", "excesses")
    typical = margins.parameters.attrs["typical_shape"]
    held = f"the shape is held near the sites' typical one, {typical:.2f}."
    return [
        (
            margins["wild"] > 0,
            f"a wild value lies far from all the others and is left out of the {family} fit; "
            "check it, since return levels there are too low if it is a true extreme.",
        ),
        (treatment == Treatment.SHORT, f"there are fewer than {ENOUGH_VALUES} {values}, so {held}"),
        (
            treatment == Treatment.IMPLAUSIBLE,
            f"the {family} likelihood gives no plausible shape, so {held}",
        ),
        (
            treatment == Treatment.MOMENTS,
            f"the {values} are too tied or too few for a {family}, so "
            f"{'a Gumbel distribution' if gev else 'an exponential tail'} is fitted by moments; "
            "do not trust return levels there.",
        ),
        (
            treatment == Treatment.RANKS,
            f"fewer than {FEWEST_EXCESSES} values lie above the threshold, so ranks stand in for "
            "the tail, and no level passes the largest value seen.",
        ),
    ]


def _dry_records(values: np.ndarray, margins: Margins) -> list[tuple[np.ndarray, str]]:
    ties = np.count_nonzero(values == np.nanmin(values, axis=0), axis=0)
    dry = np.where(ties >= 3, ties / margins["count"], 0)
    if isinstance(margins, GEVMargins):
        sentence = (
            "over a fifth of the maxima equal the lowest value, as in a dry or coarsely rounded "
            "record, which no GEV describes well; use longer blocks, or --margins rank."
        )
        return [(dry > _DRY_SHARE_OF_MAXIMA, sentence)]
    if isinstance(margins, GPDMargins):
        level = margins.parameters.attrs["tail_level"]
        sentence = (
            f"over {level:.0%} of the values equal the lowest, as in a mostly dry record, so the "
            "tail is fitted to all the others."
        )
        return [((dry > level) & (margins["treatment"] != Treatment.RANKS), sentence)]
    sentence = (
        "over 90% of the values equal the lowest, as in a mostly dry record, and share one rank; "
        "keep thresholds above that share."
    )
    return [(dry > 0.9, sentence)]
