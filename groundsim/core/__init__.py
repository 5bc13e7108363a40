"""The types that every other package shares: light curves, responses, observations and sky maps."""
