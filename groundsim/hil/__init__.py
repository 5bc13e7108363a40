"""Serial ports and sockets: a readout board, a flight processor, the live feed and its reader."""
