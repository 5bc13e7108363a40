"""Named random streams. A stream depends on the seed and its name, never on what else was drawn."""

import hashlib

import numpy as np


def stream(seed: int, *name: str | int) -> np.random.Generator:
    digest = hashlib.sha256(repr(name).encode()).digest()
    return np.random.default_rng(
        np.random.SeedSequence(seed, spawn_key=np.frombuffer(digest, "<u4", 4).tolist())
    )


def child_seed(seed: int, *name: str | int) -> int:
    """The seed of one trial of a campaign."""
    return int(stream(seed, "trial", *name).integers(2**62))
