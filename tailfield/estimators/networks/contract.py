"""What a kind of network declares. Training, calibration, flags and storage ask nothing else."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field
from torch import Tensor, nn

from tailfield.estimators.networks.fields import Fields
from tailfield.estimators.settings import Settings

if TYPE_CHECKING:
    from tailfield.estimators.networks.heads import Head

PARAMETERS = ("range", "smoothness")  # Every network has these, and has them first.
DISTANCES = 41


class BoxPrior(Settings):
    """Uniform parameters, and the examples that they give. An example is called a `noun`."""

    noun: ClassVar[str]

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def names(self) -> tuple[str, ...]:
        return PARAMETERS

    @property
    def box(self) -> np.ndarray:
        """The parameters' ends, as (low or high, parameter)."""
        raise NotImplementedError

    @property
    def widest_box(self) -> np.ndarray:
        """The ends that no prior can pass."""
        raise NotImplementedError

    @property
    def distances(self) -> np.ndarray:
        """The DISTANCES places where θ is given, from 0."""
        raise NotImplementedError

    def implied_theta(self, parameters: np.ndarray) -> np.ndarray:
        """θ at the distances, in place of the parameters along the last axis."""
        raise NotImplementedError

    def simulate(self, n: int, seed: int | np.random.SeedSequence, siblings: int = 1) -> Fields:
        """n examples. Each run of `siblings` shares one draw of the parameters."""
        raise NotImplementedError


class Encoder(nn.Module):
    """From examples to what a head takes, by way of one `pooled` vector each."""

    dense: nn.Module

    def forward(self, inputs: Tensor) -> Tensor:
        return self.dense(self.pooled(inputs))

    def pooled(self, inputs: Tensor) -> Tensor:
        return inputs

    def pooled_one(self, example: Tensor) -> Tensor:
        """One row, which may cost more than a step of training can spend on it."""
        return self.pooled(example[None])


class TrainingSpec(Settings):
    """Each field but `prior` is the `train` option of that name.

    The budget is counted in `fields` and `steps`, never in seconds, so that a seed decides the
    network on any machine.
    """

    kind: ClassVar[str]
    batch_size: ClassVar[int]
    light_steps: ClassVar[bool] = False  # If so, a trainer mostly waits, and can share its core.
    to_save_memory: ClassVar[str]
    full_at: ClassVar[float]  # The share of the steps after which every example is in.

    prior: BoxPrior
    method: str = "energy"
    fields: int = Field(15_000, ge=100)
    steps: int = Field(5_000, ge=1)
    patience: int = Field(12, ge=1)
    seed: int = Field(0, ge=0)

    def options(self) -> dict[str, Any]:
        """What is set, as flat JSON values."""
        options = self.model_dump(mode="json", exclude_none=True)
        return options.pop("prior") | options

    def parts(self) -> tuple[Encoder, Head]:
        """A trunk and a head with fresh weights."""
        raise NotImplementedError

    def memory(self, workers: int) -> int:
        """The bytes that training holds."""
        raise NotImplementedError

    def inputs(self, values: Tensor) -> Tensor:
        """The examples as the trunk takes them."""
        return values

    def augmented(self, inputs: Tensor, rows: np.ndarray, rng: np.random.Generator) -> Tensor:
        """A batch with the same truths as these `rows` of the inputs."""
        return inputs[rows]
