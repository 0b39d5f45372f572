"""A network or a fit over HTTP, on Ray Serve."""
