"""CCSDS space packets: layouts, codec and stream scanner."""
