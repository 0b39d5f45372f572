"""Simulation studies: scenarios × methods × repeats, from one file to one table."""
