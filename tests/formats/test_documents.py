import gzip
import shutil

import numpy as np
import pytest
from astropy.io import fits

from groundsim.api import LightCurve, Observation, SpacecraftData
from groundsim.core.errors import InputError
from groundsim.core.timescale import parse_utc
from groundsim.formats.observation import write_observation
from groundsim.formats.orbit_files import read_orbits
from groundsim.scenario.loading import builtin_text, load_scenario
from tests.conftest import ROOT
from tests.helpers import read_observation, sets

STORED = ROOT / "tests/stored/format1"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_in_any_encoding(tmp_path, encoding):
    (tmp_path / "s.TOML").write_bytes(
        ("# für München\n" + builtin_text()).replace("\n", "\r\n").encode(encoding)
    )
    assert load_scenario(tmp_path / "s.TOML") == load_scenario()


@pytest.mark.parametrize(
    ("value", "utc"),
    [
        ("2028-06-21T05:00:00+02:00", "2028-06-21T03:00:00Z"),
        ("2028-06-21", "2028-06-21T00:00:00Z"),
        ("2016-12-31T23:59:60Z # leap", "2016-12-31T23:59:60Z"),
    ],
)
def test_dates_as_toml_values(tmp_path, value, utc):
    (tmp_path / "s.toml").write_text(f"epoch = {value}\n")
    assert load_scenario(tmp_path / "s.toml").epoch == utc


@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ("13h09m48s", "-00d22m48s"),
        ("13:09:48", "-0:22:48"),
        ("13 09 48.0", "-0°22'48\""),
        ("197d27m", "-0.38 deg"),
    ],
)
def test_sexagesimal_coordinates(ra, dec):
    (burst,) = load_scenario(
        settings=[
            f"burst.ra_deg= {ra} ".replace("13:09:48", "'13:09:48'"),
            f"burst[0].dec_deg={dec}",
        ]
    ).burst
    assert (burst.ra_deg, burst.dec_deg) == pytest.approx((197.45, -0.38))


def test_paths_are_relative_to_the_file_that_names_them(tmp_path):
    (tmp_path / "s.toml").write_text("[[burst]]\ntemplate = 'curves\\a.fit'\n")
    assert load_scenario(tmp_path / "s.toml").burst[0].template == str(tmp_path / "curves/a.fit")


def test_broken_toml_names_its_line(tmp_path):
    (tmp_path / "s.toml").write_text("seed = 1\nduration_s = = 3\n")
    with pytest.raises(InputError, match=r"s\.toml.*line 2"):
        load_scenario(tmp_path / "s.toml")


def test_sp3_c_with_missing_positions(data, tmp_path):
    original = data / "orbits/COD0MGXFIN_20230500000_01D_05M_ORB.SP3.gz"
    lines = gzip.decompress(original.read_bytes()).decode().replace("#dP", "#cP").split("\n")
    for number in [at for at, line in enumerate(lines) if line.startswith("PE01")][100:102]:
        lines[number] = "PE01      0.000000      0.000000      0.000000 999999.999999"
    (tmp_path / "c.sp3").write_text("\n".join(lines))
    when = np.array([parse_utc("2023-02-19T08:22") / 1e6])
    assert read_orbits(tmp_path / "c.sp3")["E01"].state(when)[0] == pytest.approx(
        read_orbits(original)["E01"].state(when)[0], abs=0.001
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('column = "+X"', 'column = "+Q"', "no column"),
        ('"A1.csv"', '"gone.csv"', "gone.csv"),
        ("position_km", "position", "position_km"),
        ('name = "B3"', 'name = "A1"', "two satellites"),
        ("format = 1", "format = 3", "newer"),
    ],
)
def test_a_bad_observation_is_refused(tmp_path, old, new, message):
    path = shutil.copytree(STORED, tmp_path / "copy") / "observation.toml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_observation(path)


def test_names_stay_text_and_inside_the_results(grbnet, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "in")
    (folder / "observation.toml").rename(folder / "ü..<b>.toml")
    (event,) = grbnet("localize", folder / "ü..<b>.toml", "--out", tmp_path / "a", "--json").json[
        "events"
    ]
    assert fits.getheader(tmp_path / "a" / event["skymap"], 1)["OBJECT"] == "b"

    stations = (
        "network.station=[{name='../../<script>', latitude_deg=0, longitude_deg=0, antennas=4}]"
    )
    assert (
        grbnet(
            "run",
            "--out",
            tmp_path / "b",
            *sets(
                stations,
                "spacecraft=[{name='/<i>$$', walker='1/1/0', radius_km=29600}]",
                "burst.peak_flux=20",
                "downlink.policy=quick_look",
            ),
        ).status
        == 0
    )
    page = (tmp_path / "b/report.html").read_text()
    assert "&lt;i&gt;" in page
    assert "<i>" not in page
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "in"]
    assert [path.name for path in (tmp_path / "b/telemetry").iterdir()] == ["script.ccsds"]


def test_a_written_observation_with_the_most_series_and_a_steady_live_time_opens(tmp_path):
    rng = np.random.default_rng(0)
    livetime = np.column_stack([np.ones(50), rng.uniform(0.5, 1, (50, 11)).round(4)])
    counts = rng.poisson(20, (50, 12, 8))
    curve = LightCurve(0.003 * np.arange(50), counts, livetime_fraction=livetime)
    satellites = [
        SpacecraftData(name, curve, (29600, 1000 * at, 0)) for at, name in enumerate("AB")
    ]
    write_observation(tmp_path / "o.toml", Observation("2028-06-21T03:00:00Z", satellites))
    read = read_observation(tmp_path / "o.toml").satellites[0].curve
    assert (read.counts == counts).all()
    assert read.livetime_fraction == pytest.approx(livetime)
