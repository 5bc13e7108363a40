"""Flips flip-flops of the running design, one in each trial, and counts the outcomes.

Exits 1 if an upset is silent and lasting. A thousand take about 7 minutes on 2 cores.
"""

import argparse
import itertools
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from groundsim.studies.common.campaign import campaign
from hdl_tb.upsets import OUTCOMES, outcome, random_upsets
from tools.measure import manual_table, table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="at most one for each flip-flop")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rtl", type=Path, help="default: our own")
    options = parser.parse_args()
    everything = list(random_upsets(np.random.default_rng(options.seed), options.rtl))
    upsets = everything[: options.count]
    with campaign() as trials:
        found = trials.map("upsets", outcome, zip(upsets, itertools.repeat(options.rtl)))
    totals = Counter(found)
    header = ["Flip-flops", *(each.capitalize() for each in OUTCOMES)]
    rows = [[f"{len(upsets)} of {len(everything)}", *(totals[each] for each in OUTCOMES)]]
    if options.rtl:
        table(header, rows)
    else:
        manual_table("upsets", header, rows)
    for upset, each in zip(upsets, found, strict=True):
        if "lasting" in each:
            print(f"{each}: {upset}")
    sys.exit(totals["silent and lasting"] > 0)


if __name__ == "__main__":
    main()
