"""`grbnet hil`: a run with a readout board in the loop."""
