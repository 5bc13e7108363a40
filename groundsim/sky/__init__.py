"""The truth: bursts, background, particles and faults, as they reach the plates."""
