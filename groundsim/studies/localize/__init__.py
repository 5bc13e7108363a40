"""`grbnet localize`: positions from users' light curves."""
