"""Sites, their distances, pairs and neighbours."""
