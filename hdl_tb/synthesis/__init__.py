"""Proofs and the bitstream, by yosys and nextpnr."""
