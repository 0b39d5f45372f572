"""Pairwise likelihoods of max-stable processes and their inverses, on any geometry."""
