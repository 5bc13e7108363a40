"""cocotb benches, one a block.

They use the ports only, so they run on any RTL that has the same.
"""
