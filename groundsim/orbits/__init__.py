"""Where the satellites are, which way they face, and whom they can talk to."""
