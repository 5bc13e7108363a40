"""Checks of a flat yosys netlist for what no simulation can show."""

from collections import defaultdict
from typing import Any

_ASYNCHRONOUS_PINS = ("pps_i", "uart_rx_i")
_COPIES = ("first_q", "second_q", "third_q")


def unsynchronised_pins(module: Any) -> list[str]:
    """A pin must feed one flip-flop alone, and that one a second alone, with no logic between."""
    readers: dict[int, list[int | None]] = defaultdict(list)  # a flip-flop's output, or None
    for cell in module["cells"].values():
        for port, bits in cell["connections"].items():
            stores = "dff" in cell["type"] and port == "D"
            for place, bit in enumerate(bits if cell["port_directions"][port] == "input" else ()):
                readers[bit].append(cell["connections"]["Q"][place] if stores else None)

    def stages(bit: int) -> int:
        only = readers[bit][0] if len(readers[bit]) == 1 else None
        return 0 if only is None else 1 + stages(only)

    return [pin for pin in _ASYNCHRONOUS_PINS if stages(module["ports"][pin]["bits"][0]) < 2]


def protected_bits(module: Any) -> tuple[int, list[str]]:
    """How many bits are kept in three copies, and the registers whose copies have been merged."""
    nets = module["netnames"]
    total = 0
    merged = []
    for owner in (name.removesuffix(_COPIES[0]) for name in nets if name.endswith(_COPIES[0])):
        bits = [bit for copy in _COPIES for bit in nets[owner + copy]["bits"]]
        total += len(bits) // len(_COPIES)
        if len(set(bits)) < len(bits):
            merged.append(owner.rstrip("."))
    return total, merged
