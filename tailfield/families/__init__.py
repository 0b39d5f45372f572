"""Process families: each has its law, and says which sampler draws it."""
