"""Reads recordings of boards with the first protocol. Nothing else knows that protocol."""
