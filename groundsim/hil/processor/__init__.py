"""A flight processor in the loop: the host's end of its line, our own, and one in QEMU."""
