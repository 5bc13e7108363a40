import datetime
import gzip
import warnings

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import GCRS, ITRS, TEME, CartesianRepresentation, SkyCoord, get_sun
from astropy.time import Time
from astropy.utils import iers
from sgp4.api import Satrec

from groundsim.core.errors import InputError
from groundsim.core.timescale import format_utc, parse_utc
from groundsim.core.vectors import aberrate, from_radec, separation_deg, unit
from groundsim.formats.orbit_files import read_orbits
from groundsim.orbits import earth
from groundsim.orbits.constellation import choose, nominal_orbits
from groundsim.orbits.occultation import discs, occulted

SP3 = "orbits/COD0MGXFIN_20230500000_01D_05M_ORB.SP3.gz"
iers.conf.auto_download = False


def gst(text):
    return parse_utc(text) / 1e6


def test_system_time_starts_13_s_before_midnight():
    assert parse_utc("1999-08-21T23:59:47Z") == 0


def test_a_leap_second_is_counted_and_can_be_named():
    assert parse_utc("2017-01-01T00:00:00Z") - parse_utc("2016-12-31T23:59:59Z") == 2_000_000
    assert format_utc(parse_utc("2016-12-31T23:59:60.25Z")) == "2016-12-31T23:59:60.250000Z"
    with pytest.raises(ValueError, match="no such second"):
        parse_utc("2018-12-31T23:59:60Z")


@pytest.mark.parametrize(
    "text", ["2004-02-29T12:00:00.123456", "2023-02-19T00:00:00", "2025-06-30T23:59:59.5"]
)
def test_system_time_is_gps_time_less_1024_weeks(text):
    assert gst(text) == pytest.approx(Time(text).gps - 1024 * 604800, abs=1e-6)


@pytest.mark.parametrize(
    "spelling",
    [
        "2048-06-21 03:00",
        "2048/06/21 03:00:00 UTC",
        "20480621T030000Z",
        "2048-06-21T05:00:00+02:00",
        "2048-06-20t22:00:00,0-0500",
        "21 June 2048 03:00:00",
        "Jun 21, 2048 03:00",
        datetime.datetime(2048, 6, 21, 3),
    ],
)
def test_usual_spellings_of_a_date_years_ahead(spelling):
    with warnings.catch_warnings(action="error"):
        assert format_utc(parse_utc(spelling), 0) == "2048-06-21T03:00:00Z"


@pytest.mark.parametrize("text", ["01/02/2024", "2024-13-01", "yesterday", "2024-02-30", ""])
def test_doubtful_dates_are_refused(text):
    with pytest.raises(ValueError, match="date"):
        parse_utc(text)


def test_walker_has_the_measured_period_and_distances():
    times = gst("2028-06-21") + np.linspace(0, 14.08 * 3600, 73)
    positions = np.array([orbit.state(times)[0] for orbit in nominal_orbits().values()])
    assert separation_deg(positions[0, 0], positions[0, -1]) < 0.1
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)[np.triu_indices(24, 1)]
    assert distances.mean() == pytest.approx(40_840, abs=30)
    assert distances.max() == pytest.approx(59_200, abs=1)


def test_velocity_is_the_derivative_of_position():
    position, velocity = nominal_orbits()["B3"].state(gst("2028-06-21") + np.array([-1.0, 0, 1]))
    assert (position[2] - position[0]) / 2 == pytest.approx(velocity[1], abs=1e-6)


@pytest.mark.parametrize(("radius_km", "share"), [(29_599.8, 0.0119), (6913, 0.314), (0, 0)])
def test_the_earth_and_its_air_hide_the_measured_share_of_the_sky(radius_km, share):
    directions = unit(np.random.default_rng(1).standard_normal((400_000, 3)))
    hidden = occulted(np.array([0, radius_km, 0.0]), gst("2028-06-21"), directions)
    assert hidden.mean() == pytest.approx(share, rel=0.03, abs=1e-5)


def test_the_moon_hides_the_sun_in_the_eclipse_of_2017():
    """It was greatest at 36.97 N, 87.67 W (NASA's eclipse catalogue)."""
    for time, is_total in (("18:25:32", True), ("17:25:32", False)):
        now = gst(f"2017-08-21T{time}")
        place_km = earth.fixed_to_gcrs(now) @ earth.fixed_position(36.97, -87.67)
        assert discs(place_km, now)[1].hides(unit(earth.sun(now)[0] - place_km)) == is_total


def test_sun_and_aberration_agree_with_astropy():
    time, seconds = Time("2023-02-19T05:00:00"), gst("2023-02-19T05:00:00")
    beta = earth.orbital_beta(seconds)
    assert (
        separation_deg(
            aberrate(unit(earth.sun(seconds)[0]), beta), get_sun(time).cartesian.xyz.value
        )
        < 1e-4
    )
    seen = (
        SkyCoord(150 * units.deg, 40 * units.deg)
        .transform_to(GCRS(obstime=time))
        .cartesian.xyz.value
    )
    assert separation_deg(from_radec(150, 40), seen) * 3600 > 15
    assert separation_deg(aberrate(from_radec(150, 40), beta), seen) * 3600 < 0.05


def test_sp3_interpolation_recovers_withheld_epochs(data, tmp_path):
    head, *epochs = gzip.decompress((data / SP3).read_bytes()).decode().split("\n*")
    (tmp_path / "half.sp3").write_text("\n*".join([head, *epochs[::2]]))
    full, half = read_orbits(data / SP3), read_orbits(tmp_path / "half.sp3")
    withheld = gst("2023-02-18T23:59:42") + 300.0 * np.arange(1, 289, 2)
    galileo = [name for name in full if name[0] == "E"]
    assert len(galileo) == 26
    for name in galileo:
        assert (
            np.linalg.norm(
                full[name].state(withheld)[0] - half[name].state(withheld)[0], axis=1
            ).max()
            < 0.010
        )


def test_sp3_frame_agrees_with_astropy(data):
    time = Time("2023-02-18T23:59:42")
    fixed = ITRS(
        CartesianRepresentation([20308.731285, 11790.619637, 12427.122166] * units.km), obstime=time
    )
    expected = fixed.transform_to(GCRS(obstime=time)).cartesian.xyz.value
    assert read_orbits(data / SP3)["G01"].state(np.array([gst(time.isot)]))[0][0] == pytest.approx(
        expected, abs=0.1
    )


def test_elements_agree_with_astropy_with_or_without_names(data, tmp_path):
    lines = (data / "orbits/galileo-20126.tle").read_text().splitlines()
    time = Time("2020-05-06T10:00:00")
    teme = Satrec.twoline2rv(*lines[1:3]).sgp4(time.jd1, time.jd2)[1]
    expected = TEME(CartesianRepresentation(teme * units.km), obstime=time).transform_to(
        GCRS(obstime=time)
    )
    (tmp_path / "bare.tle").write_text("\n".join(line for line in lines if line[0] in "12"))
    named, bare = read_orbits(data / "orbits/galileo-20126.tle"), read_orbits(tmp_path / "bare.tle")
    assert len(named) == len(bare) == 26
    for orbit in (named["E11"], bare["37846"]):
        assert orbit.state(np.array([gst(time.isot)]))[0][0] == pytest.approx(
            expected.cartesian.xyz.value, abs=0.1
        )


def test_masks_pick_slots():
    chosen = choose(nominal_orbits(), "10010000 00010010 00000001", gst("2028-06-21"))
    assert chosen == ["A1", "A4", "B4", "B7", "C8"]
    with pytest.raises(InputError, match="lengths 8 8 8"):
        choose(nominal_orbits(), "1010 1010 1010", 0.0)


def test_the_default_mask_spreads_over_real_orbits(data):
    orbits = {name: orbit for name, orbit in read_orbits(data / SP3).items() if name[0] == "E"}
    chosen = choose(orbits, "10101010 10101010 10101010", gst("2023-02-19T06:00"))
    assert len(set(chosen)) == 12
    assert not {"E14", "E18"} & set(chosen)
    positions = np.array(
        [orbits[name].state(np.array([gst("2023-02-19T06:00")]))[0][0] for name in chosen]
    )
    assert np.linalg.norm(positions.mean(axis=0)) < 3000
