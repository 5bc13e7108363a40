"""`grbnet processor`: our flight software behind a port."""
