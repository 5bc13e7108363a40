import numpy as np
import pytest

from groundsim.spacecraft.detector.binned_readout import BinnedReadout
from groundsim.spacecraft.detector.event_readout import EventReadout
from tests.helpers import PAPER, world


def readouts(flux, bins, *settings):
    """Both readouts' bins at the peak of a slow burst."""
    burst = f"burst=[{{time_s=0, shape='gaussian', width_s=100, peak_flux={flux}}}]"
    sky = world(PAPER, "detector.response=physical", "duration_s=400", burst, *settings)
    satellite = sky.fleet.equipped[1]
    first = (sky.timeline.epoch_tick + 299_500_000) // 3000
    light = sky.truth.scene(satellite).illumination(first, bins)
    analyser, streams = satellite.detector.analyser, sky.plate_streams(satellite, "test")
    kinds = (EventReadout, BinnedReadout)
    return sky, [kind(analyser, streams).read(first, light) for kind in kinds]


@pytest.mark.parametrize(("flux", "bins"), [(0.001, 3000), (20, 1500), (150, 500)])
def test_binned_agrees_with_event_in_every_channel(flux, bins):
    _, (event, binned) = readouts(
        flux, bins, "detector.scintillator=csi", "environment.cosmic_rays=1"
    )
    mean = event.counts.mean(axis=0)
    noise = 4 * np.sqrt(2 * (mean + 0.01) / bins)
    assert (abs(binned.counts.mean(axis=0) - mean) < noise + 0.02 * mean).all()
    busy = mean > 3
    assert binned.counts.var(axis=0)[busy] == pytest.approx(
        event.counts.var(axis=0)[busy], rel=4 * np.sqrt(4 / bins)
    )
    assert binned.dead_ticks.mean(axis=0) == pytest.approx(event.dead_ticks.mean(axis=0), rel=0.02)


def test_an_ideal_readout_counts_what_the_stated_response_predicts():
    sky, (_, binned) = readouts(5, 300)
    satellite, burst = sky.fleet.equipped[1], sky.truth.bursts[0]
    _, _, (axes,) = satellite.orbit_attitude(np.array([sky.timeline.epoch_s + 300]))
    areas = satellite.response.rotated(axes).effective_area_cm2(burst.direction)
    expected = (5 * areas + sky.background_per_s(satellite)) * 0.9
    assert (
        abs(binned.counts.sum(axis=0) - expected) < 4 * np.sqrt(expected) + 0.005 * expected
    ).all()


def test_pile_up_is_reused_only_where_that_changes_nothing():
    sky = world("environment.preset=meo")
    detector = sky.fleet.equipped[0].detector
    ramp = 30 * np.exp(np.linspace(0, 0.05, 400))[:, None, None] ** np.linspace(1, 0, 7)
    rates = detector.steady_per_s(1.0, 0.0) * ramp
    alone = np.concatenate([detector.analyser.outcomes(each[None]) for each in rates])
    assert detector.analyser.outcomes(rates) == pytest.approx(alone, rel=1e-3)
