"""Random long bursts, steps and gaps, each with the background that lies under it."""

from typing import NamedTuple

import numpy as np

KINDS = ("tail", "flicker", "plateau", "triangle", "step_down", "step_up", "gap", "cut_tail")
AFTER_S = 100.0


class Disturbance(NamedTuple):
    """Arrays are [time, plate], and the means are those of a fully live bin."""

    background: np.ndarray
    mean: np.ndarray
    live: np.ndarray
    start_s: float
    end_s: float


def log_uniform(rng, low, high):
    return low * (high / low) ** rng.uniform()


def disturbance(rng, kind, bin_s, rate, plates):
    start_s, length_s = rng.uniform(40, 90), log_uniform(rng, 8, 200)
    # A step up cannot be told from a flat burst until it has outlasted the longest coast.
    end_s = start_s + {"step_down": 0, "step_up": 60, "gap": length_s / 2}.get(kind, length_s)
    time_s = (np.arange(int((end_s + AFTER_S) / bin_s)) + 0.5) * bin_s
    phase = np.clip((time_s - start_s) / (end_s - start_s + 1e-9), 0, 1)
    inside = (phase > 0) & (phase < 1)
    base = np.exp(rng.choice([0, 0, 1]) * rng.uniform(-1, 1) * time_s / 600)
    knots = np.arange(0, time_s[-1] + 5, rng.uniform(0.5, 4))
    flicker = np.exp(np.interp(time_s, knots, rng.normal(size=len(knots))))

    shape, live = 0 * phase, 1 + 0 * phase
    if kind in ("tail", "cut_tail"):
        decay = rng.uniform(2, 7)
        shape = -np.expm1(-phase / log_uniform(rng, 0.005, 0.2))
        shape *= (np.exp(-decay * phase) - np.exp(-decay)) * flicker ** rng.uniform(0, 0.6)
    elif kind == "flicker":
        shape = inside * np.maximum(flicker - rng.uniform(0, 1), 0) / 3
    elif kind == "plateau":
        shape = 1.0 * inside
    elif kind == "triangle":
        shape = np.interp(phase, [0, rng.uniform(0.1, 0.9), 1], [0, 1, 0])
    elif kind == "gap":
        live = 1.0 - inside
    else:
        step = 1 + log_uniform(rng, 0.03, 3)
        base *= np.where(time_s > start_s, step if kind == "step_up" else 1 / step, 1)
    if kind == "cut_tail":
        live = 1.0 - (abs(phase - rng.uniform(0.3, 0.7)) < rng.uniform(0.02, 0.3))

    lit = np.append(1, rng.uniform(0, 1, plates - 1))
    background = np.outer(base, np.full(plates, rate * bin_s))
    burst = np.outer(shape, lit) * log_uniform(rng, 0.1, 30) * rate * bin_s
    live = np.outer(live, np.ones(plates))
    return Disturbance(background, background + burst, live, start_s, end_s)
