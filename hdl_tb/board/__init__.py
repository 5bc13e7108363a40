"""The Verilated RTL as a serial device."""
