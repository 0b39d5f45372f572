"""A frozen description of a training run."""

from typing import Any, Literal

from pydantic import Field

from tailfield.estimators.networks.prior import Prior
from tailfield.estimators.settings import Settings


class NetworkSpec(Settings):
    """Each field but `prior` is the `train` option of that name.

    The budget is counted in `fields` and `steps`, never in seconds, so that a seed decides the
    network on any machine. ABC takes `fields` as the size of its table.
    """

    prior: Prior
    method: Literal["energy", "cnn", "log-score", "gaussian", "pairwise", "abc"] = "energy"
    fields: int = Field(15_000, ge=100)
    steps: int = Field(5_000, ge=1)
    patience: int = Field(12, ge=1)
    seed: int = Field(0, ge=0)

    def options(self) -> dict[str, Any]:
        """What is set, as flat JSON values."""
        options = self.model_dump(mode="json", exclude_none=True)
        return options.pop("prior") | options
