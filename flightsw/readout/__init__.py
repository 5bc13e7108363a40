"""The readout FPGA as software sees it: its frames and registers, and a bit-exact model."""
