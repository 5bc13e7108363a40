"""The detector: its geometry, its scintillator, and the two readouts that turn light into bins."""
