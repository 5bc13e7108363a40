"""Lags by astro-gdt-ipn, for pairs of curves read as JSON from standard input."""

import json
import sys
import time
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
from gdt.ipn.algorithms.ccf import Ipn
from gdt.ipn.instrument import Observation, Spacecraft, SpacecraftPosition


def spacecraft(curve: dict[str, Any], rebin: int) -> Spacecraft:
    """Use the true background, fresh copies of the counts, and edges rounded for the package."""
    size = len(curve["counts"]) // rebin * rebin
    counts = np.array(curve["counts"][:size]).reshape(-1, rebin).sum(axis=1)
    edges = np.round(curve["start_s"][:size:rebin], 10)
    net = SimpleNamespace(lo_edges=edges, counts=counts - rebin * curve["background"])
    data = SimpleNamespace(lo_edges=edges, counts=counts, background_subtract=lambda: net)
    return Spacecraft(
        SpacecraftPosition.from_vectors(curve["position_km"], [0.0, 0.0, 0.0]), Observation(data)
    )


def lag(pair: dict[str, Any], rebin: int) -> tuple[float, float]:
    """The lag of the second curve, and the seconds that it took."""
    network = Ipn.from_list(
        [spacecraft(pair["curves"][0], rebin), spacecraft(pair["curves"][1], 1)]
    )
    start = time.perf_counter()
    network.localize(pair["window_s"], max_dt=pair["reach_s"])
    return float(network.time_offset.dt), time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    request = json.load(sys.stdin)
    print(
        json.dumps(
            {rebin: [lag(pair, rebin) for pair in request["pairs"]] for rebin in request["rebins"]}
        )
    )
