"""`grbnet init`: files to start from."""
