"""Seconds for each bin that changepoint-online's Poisson FOCuS takes."""

import json
import sys
import time

import numpy as np
from changepoint_online import Focus, Poisson

if __name__ == "__main__":
    counts = np.random.default_rng(0).poisson(43.2, json.load(sys.stdin)["bins"]).tolist()
    detector, start = Focus(Poisson(lam=43.2), side="right"), time.perf_counter()
    for count in counts:
        detector.update(count)
        detector.statistic()
    print(json.dumps((time.perf_counter() - start) / len(counts)))
