"""What would fly: it takes counts, bytes and the time, and returns bytes and decisions."""
