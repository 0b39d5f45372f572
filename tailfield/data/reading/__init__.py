"""From users' files to observations."""
