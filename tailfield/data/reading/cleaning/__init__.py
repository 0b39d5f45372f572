"""Finding and mending values that do not mean what they say."""
