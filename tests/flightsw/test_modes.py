import itertools

import numpy as np
import pytest

from flightsw.bins import Bins
from flightsw.modes import Mode, ModeConfig, ModeController, Thresholds

AREA_CM2, BIN_TICKS = 10.0, 50_000
BINS_A_S = 20


def controlled(levels, block=4096, dead=0.0):
    """The controller after levels [second, plate], and its changes as (second, mode)."""
    levels = np.repeat(np.reshape(levels, (len(levels), -1)), BINS_A_S, axis=0)
    counts = np.rint(levels * AREA_CM2 / BINS_A_S * (1 - dead)).astype(np.int32)
    dead_ticks = np.broadcast_to(np.int32(np.multiply(dead, BIN_TICKS)), counts.shape)
    bins = Bins(0, counts[:, :, None], 0 * counts, dead_ticks)
    config = ModeConfig(Thresholds(40, 120), (AREA_CM2,) * levels.shape[1])
    controller = ModeController(config, BIN_TICKS, len(bins))
    starts = range(0, len(bins), block)
    changes = itertools.chain(*(controller.feed(bins.between(at, at + block)) for at in starts))
    return controller, [(each // BINS_A_S, controller.at(each).mode) for each in list(changes)]


def spells(*pairs):
    return np.concatenate([np.full(seconds, float(level)) for level, seconds in pairs])


@pytest.mark.parametrize(("level", "mode"), [(8, Mode.SCIENCE), (60, 1), (500, Mode.SAFE)])
def test_the_first_seconds_choose_the_mode(level, mode):
    assert controlled(spells((level, 5)))[0].at(2 * BINS_A_S).mode == mode


@pytest.mark.parametrize("block", [7, 20, 4096])
def test_it_passes_through_the_belt_and_is_back_within_a_minute(block):
    _, changes = controlled(spells((8, 100), (500, 900), (8, 100)), block)
    assert changes == [(2, 0), (130, 1), (430, 2), (1020, 1), (1040, 0)]


def test_a_level_that_hovers_at_a_threshold_changes_the_mode_once():
    hovering = np.tile(spells((44, 40), (36, 40)), 10)
    assert controlled(np.append(spells((8, 10)), hovering))[1] == [(2, 0), (40, 1)]


def test_a_level_beyond_any_burst_brings_safe_mode_at_once():
    assert controlled(spells((8, 10), (50_000, 30)))[1] == [(2, 0), (20, 1), (21, 2)]


def test_a_bright_long_burst_does_not_bring_safe_mode_even_on_one_plate():
    _, changes = controlled(spells((8, 10), (5000, 300), (8, 60)))
    assert Mode.SAFE not in dict(changes).values()


def test_a_source_that_leaves_one_plate_dim_changes_nothing():
    lit, dim = spells((8, 10), (5000, 900)), spells((8, 910))
    assert controlled(np.column_stack([lit, dim]))[1] == [(2, 0)]


def test_the_level_allows_for_dead_time_and_ignores_a_failed_plate():
    controller, _ = controlled(np.full((5, 2), 200.0), dead=np.array([0.9, 1.0]))
    assert controller.at(80).level == pytest.approx(200)


def test_data_are_useful_only_if_the_background_before_a_burst_was():
    controller, _ = controlled(spells((60, 50), (5000, 50)))
    assert controller.at(90 * BINS_A_S).mode is Mode.HIGH_BACKGROUND
    assert controller.has_useful_data(55 * BINS_A_S)
    assert not controller.has_useful_data(90 * BINS_A_S)
