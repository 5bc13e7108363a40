"""Users' files: scenarios, light curves, observations, orbits and results."""
