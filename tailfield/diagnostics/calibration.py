"""How honest a network's intervals and flags are, on simulated fields that it never saw."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailfield.diagnostics.posterior_scores import scores, tidy
from tailfield.estimators.networks.chunks import SIBLINGS
from tailfield.estimators.networks.fields import Fields
from tailfield.estimators.networks.network import Network
from tailfield.estimators.networks.posterior import Posterior
from tailfield.estimators.networks.prior import PARAMETERS

_DRAWS = 199
_MOST_GROUPS = 200
_SLACK = 0.02


@dataclass(frozen=True, eq=False)
class Assessment:
    """Tidy tables of `single` fields and of `combined` groups of one process."""

    single: pd.DataFrame
    combined: pd.DataFrame
    flagged: float
    free: tuple[str, ...]

    @classmethod
    def of(cls, network: Network, fields: Fields) -> Assessment:
        """`fields` come in runs of SIBLINGS that share their parameters."""
        pooled = network.encode(fields.values)
        groups = pooled.reshape(-1, SIBLINGS, pooled.shape[1])[:_MOST_GROUPS]
        combined = [network.combined(own, _DRAWS, k).posterior for k, own in enumerate(groups)]
        widths = np.ptp(network.prior.box, axis=0)
        return cls(
            tidy(network.posterior(pooled, _DRAWS), fields),
            tidy(Posterior.join(combined), fields[::SIBLINGS][:_MOST_GROUPS]),
            float(network.flags(pooled).flagged.mean()),
            tuple(name for name, width in zip(PARAMETERS, widths, strict=True) if width),
        )

    @property
    def count(self) -> int:
        return self.single["field"].nunique()

    def metrics(self) -> dict[str, float]:
        combined = {f"combined_{name}": value for name, value in scores(self.combined).items()}
        return scores(self.single) | combined | {"flagged": self.flagged}

    def warnings(self) -> list[str]:
        """Coverage that is too low by more than chance, and a network no better than the prior."""
        found, sentences = scores(self.single), []
        least = 0.95 - _SLACK - 2 * np.sqrt(0.95 * 0.05 / self.count)
        for name in self.free:
            if (share := found.get(f"coverage95_{name}", 1)) < least:
                sentences.append(
                    f"The 95% intervals of {name} cover only {share:.0%} of held-out fields; "
                    "train with more --fields and --steps."
                )
            if found[f"mse_{name}"] > 0.8 * self.single.query("quantity == @name")["truth"].var():
                sentences.append(
                    f"The network says little more about {name} than the prior does; "
                    "train with more --steps, or on a larger grid."
                )
        return sentences


def coverage_by_level(ranks: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The share of truths inside the central interval of each level."""
    return (np.abs(2 * ranks - 1) <= levels[:, None]).mean(axis=1)
