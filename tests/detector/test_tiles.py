import math

import numpy as np
import pytest

from groundsim.spacecraft.detector.analyser import Analyser
from groundsim.spacecraft.detector.binned_readout import BinnedReadout
from groundsim.spacecraft.detector.event_readout import EventReadout
from groundsim.spacecraft.detector.illumination import Illumination
from groundsim.spacecraft.detector.scintillator import SCINTILLATORS

CSI, EDGES_KEV = SCINTILLATORS["csi"], (25.0, 100.0, 1000.0)
SPECTRUM = np.array([0.1, 0.55, 0.3, 0.0, 0.05])  # the analyser's bands


def read(kind, scintillator, pulses_per_s, bins, seed=0, bin_s=0.003, plates=2):
    steady = np.tile(pulses_per_s * SPECTRUM, (plates, 1))
    light = Illumination(0, bin_s, bins, steady, np.zeros(plates))
    streams = [np.random.default_rng([seed, plate]) for plate in range(plates)]
    return kind(Analyser(scintillator, EDGES_KEV), streams).read(0, light)


@pytest.mark.parametrize("kind", [BinnedReadout, EventReadout])
def test_a_tiled_plate_counts_as_its_tiles_do_one_by_one(kind):
    tiles = [read(EventReadout, CSI, 3e5, 400, seed) for seed in range(1, 5)]
    whole = read(kind, CSI.tiled(4), 4 * 3e5, 400)
    counts = sum(each.counts for each in tiles)
    assert whole.counts.mean(axis=(0, 1)) == pytest.approx(counts.mean(axis=(0, 1)), rel=0.03)
    assert whole.counts.var(axis=0).mean() == pytest.approx(counts.var(axis=0).mean(), rel=0.15)
    dead = np.mean([each.dead_ticks for each in tiles])
    assert whole.dead_ticks.mean() == pytest.approx(dead, rel=0.01)


@pytest.mark.parametrize(("pulses_per_s", "bins"), [(3e6, 200), (1e7, 80), (1e8, 10)])
def test_binned_agrees_with_event_as_the_plate_is_paralysed(pulses_per_s, bins):
    event = read(EventReadout, CSI, pulses_per_s, bins)
    binned = read(BinnedReadout, CSI, pulses_per_s, 2000)
    error = 4 * math.sqrt(binned.counts.mean() / event.counts.size)
    assert binned.counts.mean() == pytest.approx(event.counts.mean(), rel=0.06, abs=error)
    assert binned.particles.mean() == pytest.approx(event.particles.mean(), rel=0.03)
    assert binned.dead_ticks.mean() == pytest.approx(event.dead_ticks.mean(), rel=0.01)


@pytest.mark.parametrize("tiles", [1, 4])
def test_at_a_billion_pulses_a_second_every_start_is_over_the_upper_level(tiles):
    bins = read(BinnedReadout, CSI.tiled(tiles), 1e9, 500)
    cycle_s = CSI.particle_dead_s + tiles / 1e9
    assert not bins.counts.any()
    assert bins.particles.mean() == pytest.approx(tiles * 0.003 / cycle_s, rel=0.005)
    assert bins.particles.std() < 1
    assert bins.livetime_fraction(3000).mean() < 0.001
