"""`grbnet tune`: trigger algorithms compared on the same simulated data."""
