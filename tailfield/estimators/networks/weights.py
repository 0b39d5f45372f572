"""The trainable part of a network: one trunk and one head."""

import torch
from torch import Tensor, nn

from tailfield.estimators.networks.contract import TrainingSpec


class Weights(nn.Module):
    def __init__(self, spec: TrainingSpec) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(spec.seed % 2**63)
            self.trunk, self.head = spec.parts()

    @property
    def device(self) -> torch.device:
        return self.head.low.device

    def loss(self, inputs: Tensor, noise: Tensor, parameters: Tensor, theta: Tensor) -> Tensor:
        return self.head.loss(self.trunk(inputs), noise, parameters, theta)
