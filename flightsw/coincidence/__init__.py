"""Coincidence in orbit: a particle hits one satellite, but a burst reaches them all."""
