"""The benches for RTL of protocol GRB1, where its blocks differ from those of today."""
