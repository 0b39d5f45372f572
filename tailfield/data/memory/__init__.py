"""How much fits in memory, and working through arrays in parts."""
