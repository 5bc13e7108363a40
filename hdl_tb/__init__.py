"""The readout FPGA: its RTL, its benches, the virtual board and synthesis."""
