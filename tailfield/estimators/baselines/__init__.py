"""The energy network and its rivals (Bülte et al., §4.1), behind one interface."""

from collections.abc import Callable

from tailfield.estimators.baselines.approximate_bayes import ApproximateBayes
from tailfield.estimators.baselines.pairwise import PairwiseBaseline
from tailfield.estimators.networks.heads import HEADS
from tailfield.estimators.networks.network import Network
from tailfield.estimators.networks.posterior import Estimator
from tailfield.estimators.networks.spec import NetworkSpec

METHODS: dict[str, Callable[[NetworkSpec], Estimator]] = {
    **dict.fromkeys(HEADS, Network.train),
    "pairwise": PairwiseBaseline,
    "abc": ApproximateBayes,
}


def make_estimator(spec: NetworkSpec) -> Estimator:
    """Do in this process whatever simulation and training the spec's method needs."""
    return METHODS[spec.method](spec)
