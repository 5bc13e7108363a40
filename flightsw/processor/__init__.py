"""A flight computer behind a serial line: its frames, its messages, and our own end of it."""
