"""`grbnet bench`: any readout design, judged from its pins."""
