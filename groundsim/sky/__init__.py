"""The truth: bursts, background, particles and the scintillator that sees them."""
