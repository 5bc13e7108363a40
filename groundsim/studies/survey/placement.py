"""Which satellites to equip, and what the loss of one costs."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from flightsw.numeric import Floats
from groundsim.core.skymap import pixel_directions
from groundsim.studies.survey.predictor import Predictor, Snapshots
from groundsim.studies.survey.results import FailureLoss

STARTS = 4


def scattered_directions(steps: int, order: int) -> Floats:
    """A coarse grid, turned differently for each step, so that together they cover the sky."""
    grid = pixel_directions(order, np.arange(12 << 2 * order))
    return np.array(
        [grid @ turn.T for turn in Rotation.random(steps, np.random.default_rng(0)).as_matrix()]
    )


def merit(radii_deg: Floats) -> float:
    """The measure of a placement: the geometric mean, over the flux bins, of the mean error."""
    return float(np.exp(np.log(radii_deg).mean()))


def search(
    predictor: Predictor, snapshots: Snapshots, free: int, count: int, start: int
) -> list[int]:
    """The placement with the least errors. The satellites from `free` on are always in."""
    directions = scattered_directions(len(snapshots.positions), 2)
    fixed = range(free, snapshots.positions.shape[1])

    def error(chosen: list[int]) -> float:
        return merit(predictor.mean_radii_deg(snapshots.only([*chosen, *fixed]), directions))

    return descend(error, free, count, start)


def descend(cost: Callable[[list[int]], float], free: int, count: int, start: int) -> list[int]:
    """From a random start, swap one satellite for another while that lowers the cost."""
    score = functools.cache(lambda chosen: cost(sorted(chosen)))
    rng = np.random.default_rng([count, start])
    chosen = frozenset(rng.choice(free, count, replace=False).tolist())
    improved = True
    while improved:
        improved = False
        for leaving, joining in itertools.product(
            rng.permutation(sorted(chosen)).tolist(), rng.permutation(free).tolist()
        ):
            swapped = chosen - {leaving} | {joining}
            if leaving in chosen and joining not in chosen and score(swapped) < score(chosen):
                chosen = swapped
                improved = True
    return sorted(chosen)


def failure_losses(
    predictor: Predictor, snapshots: Snapshots, names: Sequence[str]
) -> list[FailureLoss]:
    """For each satellite and flux bin: the mean error without it, over the mean error with all."""
    directions = scattered_directions(len(snapshots.positions), 3)
    whole = predictor.mean_radii_deg(snapshots, directions)
    without = (
        predictor.mean_radii_deg(
            snapshots.only([n for n in range(len(names)) if n != lost]), directions
        )
        for lost in range(len(names))
    )
    return [
        FailureLoss(name, (radii / whole).tolist())
        for name, radii in zip(names, without, strict=True)
    ]
