"""Observations in, sky maps out."""
