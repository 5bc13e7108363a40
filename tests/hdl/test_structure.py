from hdl_tb.synthesis.structure import protected_bits, unsynchronised_pins


def netlist(*cells):
    """Each cell is its type, its input bit and its output bit. The pins are bits 2 and 3."""
    ports = {"pps_i": {"bits": [2]}, "uart_rx_i": {"bits": [3]}}
    directions = {"D": "input", "Q": "output"}
    return {
        "ports": ports,
        "cells": {
            at: {"type": kind, "port_directions": directions, "connections": {"D": [d], "Q": [q]}}
            for at, (kind, d, q) in enumerate([("$sdff", 3, 20), ("$sdff", 20, 21), *cells])
        },
    }


def test_only_two_flip_flops_alone_are_a_synchroniser():
    chain = ("$dff", 2, 10), ("$dff", 10, 11), ("$and", 11, 12)
    assert unsynchronised_pins(netlist(*chain)) == []
    for faulty in (
        chain[:1],
        [*chain, ("$not", 10, 13)],
        [*chain, ("$dff", 2, 13)],
        [("$not", 2, 10), *chain[1:]],
    ):
        assert unsynchronised_pins(netlist(*faulty)) == ["pps_i"]


def test_merged_copies_are_named():
    bits = {
        "a.first_q": [2],
        "a.second_q": [3],
        "a.third_q": [4],
        "b.first_q": [5],
        "b.second_q": [5],
        "b.third_q": [6],
    }
    assert protected_bits({"netnames": {name: {"bits": each} for name, each in bits.items()}}) == (
        2,
        ["b"],
    )
