"""A family in one file: Brown–Resnick storms, and a logistic part that is alike at any distance."""

import math

import numpy as np
import torch
from scipy.special import logit

from tailfield.families.brown_resnick import BrownResnick
from tailfield.families.max_stable import MaxStable
from tailfield.models.variograms import scalar_parameter
from tailfield.simulators.base import Sampler

STORMS = BrownResnick()


class Blend(MaxStable):
    """max{share · L, (1 − share) · Z}, where L has the exponent (x^(−1/α) + y^(−1/α))^α."""

    name = "blend"

    def __init__(self, share=0.3, alpha=0.5):
        super().__init__()
        self.logit_share, self.logit_alpha = map(scalar_parameter, logit([share, alpha]))
        self.bounds = {"logit_share": (-4, 4), "logit_alpha": (-2, 4)}

    def summary(self):
        share, alpha = (torch.sigmoid(raw).item() for raw in self.parameters())
        return {"share": share, "alpha": alpha}

    def log_share(self, x, y, gamma):
        alpha = self.summary()["alpha"]
        return self.mix((alpha - 1) * self.log_sum(x, y), STORMS.log_share(x, y, gamma))

    def log_cross(self, x, y, gamma):
        alpha = self.summary()["alpha"]
        own = (alpha - 2) * self.log_sum(x, y) + torch.log((x / y) ** (1 / alpha) * y)
        return self.mix(own + math.log(1 / alpha - 1), STORMS.log_cross(x, y, gamma))

    def log_sum(self, x, y):
        return torch.log1p((x / y) ** (1 / self.summary()["alpha"]))

    def mix(self, logistic, storms):
        share = self.summary()["share"]
        return torch.logaddexp(logistic + math.log(share), storms + math.log(1 - share))

    def sampler(self, model, sites):
        return BlendSampler(STORMS.sampler(model, sites), **self.summary())


class BlendSampler(Sampler):
    def __init__(self, storms, share, alpha):
        self.storms, self.share, self.alpha = storms, share, alpha
        self.exact, self.method = storms.exact, storms.method

    def draw(self, n, rng):
        """L = (S / E)^α, for a positive stable S that all sites share."""
        storms, a, u = self.storms.draw(n, rng), self.alpha, rng.uniform(0, np.pi, (n, 1))
        ratio = np.sin((1 - a) * u) / rng.exponential(size=(n, 1))
        stable = np.sin(a * u) / np.sin(u) ** (1 / a) * ratio ** (1 / a - 1)
        logistic = (stable / rng.exponential(size=storms.shape)) ** a
        return np.maximum(self.share * logistic, (1 - self.share) * storms)
