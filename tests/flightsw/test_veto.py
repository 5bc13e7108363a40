"""What the veto may conclude from wide bins, and next to gaps."""

from pathlib import Path

import numpy as np
import pytest

from flightsw.trigger.coherent import Coherent
from flightsw.trigger.engine import Trigger
from flightsw.trigger.interface import Setup
from flightsw.trigger.veto import Veto

CASES = Path(__file__).parents[1] / "cases"
FACES = ("+X", "-X", "+Y", "-Y")
WIDTHS_S = [0.032, 0.064, 0.256, 1.024, 4.096]


def detect(setup, counts, particles=None, live=None):
    trigger = Trigger(setup, Coherent(setup), [(Coherent.default_threshold, True)])
    live = np.ones(counts.shape) if live is None else live
    particles = 0 * counts if particles is None else particles
    return trigger.feed(counts[:, :, None], live, particles)[0] + trigger.finish()[0]


def rulings(bin_s, names, excess, particle_excess=0, bins=1):
    """The rulings on an excess at 60 s. It is relative to a background of 14,400 counts/s."""
    rng, first = np.random.default_rng(0), round(60 / bin_s)
    means = np.zeros((2, 2 * first, len(names))) + np.array([14_400, 5000])[:, None, None] * bin_s
    means[0, first : first + bins] += np.multiply(excess, 14_400 * bin_s)
    means[1, first : first + bins] += np.multiply(particle_excess, 14_400 * bin_s)
    return [each.veto for each in detect(Setup(bin_s, tuple(names)), *rng.poisson(means))]


def test_a_burst_in_one_bin_of_3_s_fires():
    counts = np.loadtxt(CASES / "wide_bins.csv", delimiter=",", skiprows=1)[:, 1:]
    (found,) = detect(Setup(2.944, tuple("abc")), counts)
    assert (found.fired * 2.944, found.veto) == (pytest.approx(197.248), Veto.NONE)


@pytest.mark.parametrize("bin_s", WIDTHS_S)
@pytest.mark.parametrize("names", ["a", "abc", "abcdefghijkl", ("+X", "+Y", "+Z")])
def test_a_burst_in_one_wide_bin_on_all_detectors_fires(bin_s, names):
    assert rulings(bin_s, names, 1) == [Veto.NONE]


@pytest.mark.parametrize("bin_s", [0.01, 0.016])
def test_up_to_16_ms_one_bin_on_all_detectors_is_a_shower_but_two_are_a_burst(bin_s):
    assert rulings(bin_s, "abc", 2) == [Veto.SHOWER]
    assert rulings(bin_s, "abc", 2, bins=2) == [Veto.NONE]


@pytest.mark.parametrize("bin_s", WIDTHS_S)
def test_opposite_plates_tell_a_shower_from_a_burst_that_scatters_at_any_width(bin_s):
    assert rulings(bin_s, FACES, 2) == [Veto.SHOWER]
    assert rulings(bin_s, FACES, [10, 1, 10, 1]) == [Veto.NONE]


@pytest.mark.parametrize("bin_s", WIDTHS_S)
def test_a_burst_that_piles_up_within_a_wide_bin_fires(bin_s):
    excess = np.array([30, 0, 10, 0]) * min(0.032 / bin_s, 1) * 2
    assert rulings(bin_s, FACES, excess, particle_excess=0.3 * excess) == [Veto.NONE]


@pytest.mark.parametrize("bin_s", [0.016, 0.032, 0.064])
@pytest.mark.parametrize("glow", [1, 10])
def test_an_ion_is_vetoed_in_bins_that_resolve_it(bin_s, glow):
    assert rulings(bin_s, FACES, [glow, 0, 0, 0], [2, 0, 0, 0]) == [Veto.AFTERGLOW]


@pytest.mark.parametrize("bin_s", [0.256, 1.024, 4.096])
def test_in_wider_bins_only_the_share_of_particles_counts(bin_s):
    assert rulings(bin_s, FACES, [2, 0, 0, 0], [0.25, 0, 0, 0]) == [Veto.NONE]
    assert rulings(bin_s, FACES, [0.2, 0, 0, 0], [0.2, 0, 0, 0])[0] is Veto.PARTICLES


@pytest.mark.parametrize("after_s", [0.0, 0.1, 0.3, 0.45, 0.6, 0.9])
@pytest.mark.parametrize("left", [0.0, 0.3])
@pytest.mark.parametrize("marked", [True, False])
def test_a_burst_just_after_lost_data_fires(after_s, left, marked):
    rng, time_s = np.random.default_rng(1), np.arange(15_000)[:, None] * 0.003
    # Only a total loss can be recognised without a mark.
    live = np.where(abs(time_s - 29) < 1, left * marked, 1) * np.ones(4)
    burst = (abs(time_s - 30.15 - after_s) < 0.15) * np.array([0.6, 0, 0.6, 0])
    counts, particles = rng.poisson(43.2 * live * (1 + burst)), rng.poisson(15 * live)
    found = detect(Setup(0.003, FACES), counts, particles, live if marked else None)
    assert [each.veto for each in found] == [Veto.NONE]
    assert found[0].fired * 0.003 == pytest.approx(30.03 + after_s, abs=0.03)


def test_particles_just_after_a_gap_are_still_vetoed():
    rng, time_s = np.random.default_rng(2), np.arange(15_000)[:, None] * 0.003
    live = (abs(time_s - 29) > 1) * np.ones(4)
    rise = (abs(time_s - 31) < 0.5) * np.array([1, 0, 0, 0])
    counts, particles = (rng.poisson(live * (b + 8 * rise)) for b in (43.2, 15))
    found = detect(Setup(0.003, FACES), counts, particles, live)
    assert [each.veto for each in found] == [Veto.PARTICLES]
