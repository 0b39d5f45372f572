"""Draws through given values: the laws, their Markov chains, and the rows of a user's data."""
