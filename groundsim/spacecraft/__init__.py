"""A spacecraft and its parts: attitude, detector, clock and radio."""
