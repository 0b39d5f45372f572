"""Bootstrap replicates, and the intervals that follow from them."""
