"""The trainable part of a network: one trunk and one head."""

import torch
from torch import Tensor, nn

from tailfield.estimators.networks.architecture import Trunk, views
from tailfield.estimators.networks.heads import HEADS
from tailfield.estimators.networks.spec import NetworkSpec


class Weights(nn.Module):
    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(spec.seed % 2**63)
            self.trunk, self.head = Trunk(), HEADS[spec.method](spec.prior)

    @property
    def device(self) -> torch.device:
        return self.head.low.device

    def loss(self, log_fields: Tensor, noise: Tensor, parameters: Tensor, theta: Tensor) -> Tensor:
        return self.head.loss(self.trunk(log_fields), noise, parameters, theta)

    def pooled(self, log_field: Tensor) -> Tensor:
        """One field's pooled maps, averaged over its mirror images: flips change nothing."""
        return self.trunk.pooled(views(log_field)).mean(dim=0, keepdim=True)
