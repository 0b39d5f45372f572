"""The binned pair likelihood, by which every family can be fitted to a series."""
