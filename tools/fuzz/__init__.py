"""Fuzzing of the parsers that read other people's bytes."""

from tools.measure import ROOT

FOLDER = ROOT / "build" / "fuzz"
