"""Observations in, sky maps out. The module `locate` lists the steps and where each is."""
