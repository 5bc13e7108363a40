import numpy as np
import pytest
from scipy import integrate, stats

from groundsim.core.errors import InputError
from groundsim.core.lightcurve import LightCurve
from groundsim.core.spectra import DIFFUSE_PER_CM2_S, diffuse_spectrum
from groundsim.formats.curves import read_curve
from groundsim.formats.reading import CurveOptions
from groundsim.sky import profiles
from groundsim.sky.population import draw_flux
from groundsim.sky.template import template_pulses
from groundsim.spacecraft.detector.scintillator import BURST
from tests.helpers import world


def test_the_diffuse_spectrum_gives_the_papers_background():
    on_a_plate = np.pi * integrate.quad(diffuse_spectrum, 25, 150)[0]
    assert on_a_plate == pytest.approx(4.15, abs=0.03)
    assert on_a_plate == pytest.approx(DIFFUSE_PER_CM2_S, rel=0.05)


def test_a_norris_pulse_peaks_where_it_should():
    time = np.linspace(0, 2, 20001)
    pulse = profiles.norris(time, 0.1, 0.4)
    assert (time[pulse.argmax()], pulse.max()) == pytest.approx((0.2, 1.0))


@pytest.mark.parametrize("kind", ["short", "long"])
def test_peak_flux_is_over_the_brightest_256_ms(kind):
    profile = profiles.avalanche_profile(kind, np.random.default_rng(3))
    flux = profile.mean_flux(np.arange(-1, profile.time_s[-1] + 1, 0.001))
    assert np.convolve(flux, np.ones(256) / 256).max() == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("kind", ["short", "long"])
def test_durations_resemble_the_gbm_catalogue(data, kind):
    catalogue = np.genfromtxt(data / "bursts/gbm_catalog.csv", delimiter=",", names=True)["t90"]
    measured = catalogue[catalogue < 2] if kind == "short" else catalogue[catalogue >= 2]
    rng = np.random.default_rng(5)
    simulated = [profiles.avalanche_profile(kind, rng).t90_s for _ in range(300)]
    ratios = np.quantile(simulated, [0.25, 0.5, 0.75]) / np.quantile(measured, [0.25, 0.5, 0.75])
    assert (abs(np.log(ratios)) < np.log(2.5)).all(), ratios


def test_fluxes_follow_the_three_halves_law():
    rng = np.random.default_rng(0)
    fluxes = [draw_flux(rng, 6, 100) for _ in range(3000)]
    assert stats.kstest(fluxes, stats.truncpareto(1.5, 100 / 6, scale=6).cdf).pvalue > 0.01


def template_profile(curve, name):
    return template_pulses(curve, name).profile()


def noisy_curve(flux, seed):
    edges = np.arange(-20, 20, 0.002)
    counts = np.random.default_rng(seed).poisson((400 + 3 * edges[1:] + flux(edges[1:])) * 0.002)
    return LightCurve(edges[:-1], counts)


def sharpness(profile):
    return np.sum(np.diff(profile.mean_flux(np.arange(-3, 6, 0.003))) ** 2)


@pytest.mark.parametrize("height", [500, 5000])
def test_noise_in_a_template_does_not_become_timing_signal(height):
    fits = [
        template_profile(noisy_curve(lambda t: height * np.exp(-0.5 * (t / 0.16) ** 2), seed), "x")
        for seed in range(6)
    ]
    ratios = [sharpness(fit) / sharpness(profiles.gaussian_profile(0.16)) for fit in fits]
    # Each fitted width has its own error, of about 10% at the lower height.
    # The raw curves score over 1000.
    assert np.mean(ratios) == pytest.approx(1, abs=0.12)
    assert max(ratios) < 1.5


def test_a_template_keeps_a_spike_that_its_data_support():
    profile = template_profile(
        noisy_curve(
            lambda t: 2000 * np.exp(-0.5 * (t / 0.2) ** 2) + 2e4 * (abs(t - 0.3) < 0.01), 1
        ),
        "x",
    )
    assert sharpness(profile) > 100 * sharpness(profiles.gaussian_profile(0.2))


def test_background_is_no_template():
    with pytest.raises(InputError, match="no burst"):
        template_profile(noisy_curve(np.zeros_like, 0), "x")


def test_grb_170817a_becomes_one_smooth_pulse(data):
    curve = read_curve(
        data / "bursts/glg_tte_n5_bn170817529_v00.fit.gz", CurveOptions(band_kev=(50, 300))
    )
    assert 0.4 < template_profile(curve, "x").t90_s < 1.2


def test_each_satellite_sees_the_burst_at_its_light_time_and_area():
    sky = world("burst.shape=gaussian", "burst.width_s=0.05", "burst.time_s=12")
    burst = sky.truth.bursts[0]
    for satellite in sky.fleet.equipped:
        light = sky.truth.scene(satellite).illumination(
            (sky.timeline.epoch_tick + 11_000_000) // 3000, 1000
        )
        (position,), _, (axes,) = satellite.orbit_attitude(np.array([sky.timeline.epoch_s + 12.15]))
        rate = light.rates(BURST).sum(axis=1)
        if rate.any():
            centre = np.average(light.edges_s[1:] - 0.0015, weights=rate)
            assert centre == pytest.approx(
                12.15 - position @ burst.direction / 299_792.458, abs=2e-5
            )
            area = 3600 * abs(burst.direction @ axes[:, :2]).sum()
            assert rate.sum() * 0.003 == pytest.approx(
                1.9 * area * burst.profile.fluence_s[-1], rel=1e-3
            )
