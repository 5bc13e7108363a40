"""`grbnet leon3`: a C trigger on a flight processor."""
