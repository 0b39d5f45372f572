"""Training batches from a buffer that fills while training runs."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from tailfield.estimators.networks.architecture import views
from tailfield.estimators.networks.chunks import CHUNK_SIZE, SIBLINGS, Stream, chunks
from tailfield.estimators.networks.fields import Fields
from tailfield.estimators.networks.noise import NOISE_SIZE
from tailfield.estimators.networks.prior import DISTANCES
from tailfield.estimators.networks.spec import NetworkSpec

BATCH_SIZE = 32
TRAINING_DRAWS = 16
_FULL_AT = 0.75  # The share of the steps after which every field is in.


class Buffer:
    """Takes chunks from `source` at a rate fixed by the spec, and reuses them in between.

    A batch therefore depends on the seed and the step alone, however fast the simulators are.
    """

    def __init__(self, spec: NetworkSpec, source: Iterator[Fields]) -> None:
        self.spec, self.source, self.size = spec, source, 0
        self.capacity = CHUNK_SIZE * len(chunks(spec, Stream.TRAINING))
        self.log_values = torch.empty(self.capacity, *spec.prior.shape)
        self.parameters = torch.empty(self.capacity, 2)
        self.theta = torch.empty(self.capacity, DISTANCES)

    def batch(self, step: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Log fields, noise, and the true parameters and θ."""
        self._fill(math.ceil(self.capacity * min((step + 1) / (_FULL_AT * self.spec.steps), 1)))
        rng = np.random.default_rng(Stream.BATCHES.seed(self.spec.seed, step))
        first = rng.integers(self.size, size=BATCH_SIZE)
        second = (
            first - first % SIBLINGS + (first + rng.integers(1, SIBLINGS, BATCH_SIZE)) % SIBLINGS
        )
        fields = blend(self.log_values[first], self.log_values[second], rng)
        noise = rng.standard_normal((BATCH_SIZE, TRAINING_DRAWS, NOISE_SIZE), dtype=np.float32)
        return fields, torch.from_numpy(noise), self.parameters[first], self.theta[first]

    def _fill(self, wanted: int) -> None:
        while self.size < wanted:
            chunk, rows = next(self.source), slice(self.size, self.size + CHUNK_SIZE)
            self.log_values[rows] = torch.tensor(chunk.values).log()
            self.parameters[rows] = torch.tensor(chunk.parameters)
            self.theta[rows] = torch.tensor(chunk.theta)
            self.size = rows.stop


def blend(first: Tensor, second: Tensor, rng: np.random.Generator) -> Tensor:
    """log max(aZ₁, (1 − a)Z₂), for a random a and a random mirror image of each log field.

    By max-stability, two independent fields of one process give a new exact field of it.
    """
    weight = torch.tensor(rng.random((len(first), 1, 1)), dtype=first.dtype)
    return torch.maximum(
        _mirrored(first, rng) + weight.log(), _mirrored(second, rng) + (-weight).log1p()
    )


def _mirrored(fields: Tensor, rng: np.random.Generator) -> Tensor:
    images = views(fields)
    return images[rng.integers(len(images), size=len(fields)), np.arange(len(fields))]
