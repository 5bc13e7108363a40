"""A readout board in the loop, over pyserial."""
