"""A trained network."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike

from tailfield.errors import InputError
from tailfield.estimators.networks.checks import as_fields, check_scale
from tailfield.estimators.networks.chunks import Stream, chunks, simulate_stream
from tailfield.estimators.networks.combining import Combined, Combiner, Reference
from tailfield.estimators.networks.fields import Fields
from tailfield.estimators.networks.limits import Flags, Limits
from tailfield.estimators.networks.noise import even_noise
from tailfield.estimators.networks.posterior import DEFAULT_DRAWS, Posterior
from tailfield.estimators.networks.prior import Prior
from tailfield.estimators.networks.spec import NetworkSpec
from tailfield.estimators.networks.training import Checkpoint, learn
from tailfield.estimators.networks.weights import Weights
from tailfield.estimators.on_device import repeatable

_FIXED_NOISE = even_noise(256, 0)  # So that flags depend on no seed and no number of draws.


@dataclass(frozen=True, eq=False)
class Network:
    """`estimate` is `check`, `encode` and `posterior` in turn. Call those to have flags or a
    combined estimate from the same pass over the fields."""

    spec: NetworkSpec
    weights: Weights
    limits: Limits
    reference: Reference

    @classmethod
    def train(cls, spec: NetworkSpec, device: torch.device | str = "cpu") -> Network:
        """Simulate and train in this process. `tailfield train` gives the same network on Ray."""
        plan = chunks(spec, Stream.VALIDATION, Stream.TRAINING)
        *_, last = learn(spec, (chunk.simulate(spec) for chunk in plan), device=device)
        return cls.calibrated(spec, last, simulate_stream(spec, Stream.CALIBRATION))

    @classmethod
    def calibrated(cls, spec: NetworkSpec, last: Checkpoint, fields: Fields) -> Network:
        """The best weights of a run, calibrated on `fields`, which it must not have seen."""
        weights = Weights(spec)
        weights.load_state_dict(last.best)
        pooled = _encode(weights, fields.values)
        with torch.no_grad():
            tensor = weights.head.low.new_tensor
            given = map(tensor, (_FIXED_NOISE, fields.parameters, fields.theta))
            weights.head.calibrate(weights.trunk.dense(tensor(pooled)), *given)
        positions = _positions(weights, pooled)
        limits = Limits.set_on(fields.values, pooled, positions)
        return cls(spec, weights, limits, Reference(fields.parameters, fields.family, positions))

    @property
    def prior(self) -> Prior:
        return self.spec.prior

    def estimate(self, fields: ArrayLike, draws: int = DEFAULT_DRAWS, seed: int = 0) -> Posterior:
        return self.posterior(self.encode(self.check(fields)), draws, seed)

    def check(self, fields: ArrayLike) -> np.ndarray:
        """The fields as (field, y, x), if their shape and scale are right and none has a gap."""
        values = as_fields(fields, self.prior.shape)
        check_scale(values, float(self.limits.floor))
        return values

    def encode(self, fields: np.ndarray) -> np.ndarray:
        """The pooled maps of checked fields, a row a field."""
        return _encode(self.weights, fields)

    @torch.no_grad()
    def posterior(self, pooled: np.ndarray, draws: int = DEFAULT_DRAWS, seed: int = 0) -> Posterior:
        """Every field gets the same noise, so its draws depend on nothing but it and the seed."""
        if draws < 1 or seed < 0:
            raise InputError("Ask for at least one draw, and give a seed of 0 or more.")
        head, tensor = self.weights.head, self.weights.head.low.new_tensor
        noise = tensor(even_noise(draws, seed))
        with repeatable(self.weights.device):
            summaries = [self.weights.trunk.dense(tensor(row[None])) for row in pooled]
            parameters = torch.cat([head(summary, noise) for summary in summaries]).cpu().numpy()
            curves = [c for summary in summaries if (c := head.theta(summary, noise)) is not None]
            if not curves:
                return Posterior.from_parameters(parameters, self.prior)
            return Posterior(parameters, torch.cat(curves).cpu().numpy(), self.prior.distances)

    def flags(self, pooled: np.ndarray) -> Flags:
        return self.limits.flags(pooled, _positions(self.weights, pooled))

    def combined(self, pooled: np.ndarray, draws: int = DEFAULT_DRAWS, seed: int = 0) -> Combined:
        """One posterior for independent fields of one process."""
        return self._combiner(_positions(self.weights, pooled), draws, seed)

    @cached_property
    def _combiner(self) -> Combiner:
        return Combiner(self.prior, self.reference)


@torch.no_grad()
def _encode(weights: Weights, fields: np.ndarray) -> np.ndarray:
    """A pass a field, its mirror images being the batch: kernels round by the batch's size."""
    with repeatable(weights.device):
        rows = [weights.pooled(weights.head.low.new_tensor(field).log()) for field in fields]
        return torch.cat(rows).cpu().numpy()


@torch.no_grad()
def _positions(weights: Weights, pooled: np.ndarray) -> np.ndarray:
    """Each field's posterior mean on the unit box."""
    head, tensor = weights.head, weights.head.low.new_tensor
    with repeatable(weights.device):
        summaries, noise = weights.trunk.dense(tensor(pooled)), tensor(_FIXED_NOISE)
        means = [head(block, noise).mean(dim=1) for block in summaries.split(256)]
        return head.unit(torch.cat(means)).cpu().numpy()
