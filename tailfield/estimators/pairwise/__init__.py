"""Pairwise likelihoods of max-stable processes and their inverses, on any geometry."""

from tailfield.estimators.pairwise.fitting import fit_pairwise
from tailfield.estimators.pairwise.likelihood import PairLikelihood, holdout_loss
from tailfield.estimators.pairwise.sandwich import Sandwich, sandwich
from tailfield.estimators.pairwise.table import PairTable

__all__ = ["PairLikelihood", "PairTable", "Sandwich", "fit_pairwise", "holdout_loss", "sandwich"]
