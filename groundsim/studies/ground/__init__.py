"""`grbnet ground`: the ground segment alone, on files or live."""
