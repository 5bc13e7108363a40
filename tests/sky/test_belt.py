import numpy as np
import pytest

from groundsim.core.errors import InputError
from groundsim.formats.flux_table import read_flux_table
from groundsim.orbits.motion import galileo_slot
from groundsim.sky.belt import BeltFlicker
from groundsim.sky.electrons import Ae8Spectra, TableSpectra, ae8_spectra, floor_spectrum
from groundsim.spacecraft.detector.electron_yields import ELECTRON_KEV

EPOCH_S = 9.1e8


def above(spectra, energy_kev):
    logs = np.log(np.cumsum(spectra[:, ::-1], axis=1)[:, ::-1] + 1e-9)
    return np.exp([np.interp(energy_kev, ELECTRON_KEV[:-1], each) for each in logs])


def test_ten_days_of_the_model_match_the_reference_orbit(data):
    table = read_flux_table(data / "environment" / "ae8max_galileo_10d.csv", EPOCH_S)
    found = above(ae8_spectra(galileo_slot(1, 2), table.gst_s, "max"), table.energy_kev)
    assert found.mean(axis=0) == pytest.approx(table.above_per_cm2_s.mean(axis=0), rel=0.06)
    outside = [(each[:, 0] < 1).mean() for each in (found, table.above_per_cm2_s)]
    assert outside[0] == pytest.approx(outside[1], abs=0.02)


def test_solar_minimum_has_fewer_soft_electrons():
    gst_s = EPOCH_S + np.arange(0, 50_000, 500.0)
    low, high = (ae8_spectra(galileo_slot(0, 0), gst_s, each).sum() for each in ("min", "max"))
    assert 1.1 < high / low < 3


def test_the_nodes_follow_the_model():
    spectra = Ae8Spectra(galileo_slot(0, 0), EPOCH_S, "max", 1.0, floor_spectrum(100))
    gst_s = EPOCH_S + np.arange(0, 20_000, 23.0)
    errors = abs(np.log(spectra(gst_s).sum(axis=1) / spectra.exact(gst_s).sum(axis=1)))
    assert np.quantile(errors, 0.95) < 0.02


def test_the_flicker_is_red_noise_with_the_stated_size():
    flicker = BeltFlicker(0.2, 50.0, 2, (0, 20_000), seed=1)
    factors = flicker.factors(0, 200_000)
    logs = np.log(factors)
    assert factors.mean() == pytest.approx(1, abs=0.04)
    for steps in (1, 30, 500):
        expected = 2 * 0.2**2 * -np.expm1(-steps * 0.1 / 50)
        assert np.mean((logs[steps:] - logs[:-steps]) ** 2) == pytest.approx(expected, rel=0.15)
    assert 0.85 < np.corrcoef(np.diff(logs.T))[0, 1] < 0.95
    assert np.array_equal(flicker.factors(1234, 1567), factors[1234:1567])


@pytest.mark.parametrize(
    "text",
    [
        "t_s,gt0.1MeV,gt1MeV\n0,1e6,1e3\n60,4e6,4e3\n",
        "gt1MeV,note,t_s,gt0.1MeV\n1e3,calm,0,1e6\n4e3,storm,60,4e6\n",
        "time (s);>1000 keV;>100 keV\n0;1000;1000000\n60;4000;4000000\n",
        "# GOES\nUTC,E>0.1MeV,E>1MeV\n1999-08-21T23:59:47Z,1e6,1e3\n1999-08-22T00:00:47Z,4e6,4e3\n",
    ],
)
def test_a_table_is_interpolated_in_time_and_energy(tmp_path, text):
    (tmp_path / "flux.csv").write_text(text)
    table = read_flux_table(tmp_path / "flux.csv", 0.0)
    spectra = TableSpectra(table, 1.0, floor_spectrum(0))(np.array([-5.0, 30.0, 60.0]))
    assert spectra.sum(axis=1) == pytest.approx([1e6, 2e6, 4e6])
    assert above(spectra, [400, 1300])[1] == pytest.approx([2e5, 200], rel=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1e6,1e3\n60,1e6,1e3\n", "needs two or more rows under a header"),
        ("t_s,gt0.1MeV\n0,1e6\n60,1e6\n", "two or more energies"),
        ("t_s,gt0.1MeV,flux\n0,1e6,1e3\n60,1e6,1e3\n", "energy of the column 'flux'"),
        ("t_s,gt1MeV,gt1000keV\n0,1e3,1e3\n60,1e3,1e3\n", "the same energy"),
        ("mjd,gt0.1MeV,gt1MeV\n0,1e6,1e3\n60,1e6,1e3\n", "'mjd'"),
        ("t_s,gt0.1MeV,gt1MeV\n0,1e6,1e3\n0,1e6,1e3\n", "line 3: the time does not rise"),
        ("t_s,gt0.1MeV,gt1MeV\n0,1e6,1e3\n60,1e6,-1e31\n", "line 3: a flux is not between"),
        ("t_s,gt0.1MeV,gt1MeV\n0,1e6,1e3\n60,1e6,nan\n", "line 3: a value is missing"),
        ("t_s,gt0.1MeV,gt1MeV\n0,1e3,1e6\n60,1e6,1e3\n", "line 2: the flux rises"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, words):
    (tmp_path / "flux.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_flux_table(tmp_path / "flux.csv", 0.0)
