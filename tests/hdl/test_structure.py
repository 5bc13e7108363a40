import importlib.metadata

from hdl_tb.synthesis.flow import inputs_key
from hdl_tb.synthesis.structure import protected_bits, unsynchronised_pins
from hdl_tb.toolchain import PACKAGED_RTL
from tests.hdl.helpers import changed_rtl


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


def test_any_change_to_the_rtl_or_the_tools_calls_for_a_new_synthesis(tmp_path, monkeypatch):
    rtl = changed_rtl(tmp_path, "grb_crc16.sv", "assign top ", "assign  top ")
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "1")
    keys = [inputs_key(PACKAGED_RTL), inputs_key(PACKAGED_RTL), inputs_key(rtl)]
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "2")
    assert keys[0] == keys[1] not in (keys[2], inputs_key(PACKAGED_RTL))
