"""The physical detector as users meet it."""

import contextlib
import gzip
import json
import tomllib

import numpy as np
import pytest
from astropy.io import fits

from groundsim import api
from groundsim.formats.response_files import read_response
from tests.helpers import sets

SIX = "constellation.equipped=10001000 01000100 00100010"
PHYSICAL = sets(SIX, "burst.peak_flux=6")
CUBESAT = (
    "detector.plate=[{name='up', normal=[0.5,0,-1], area_cm2=400}, "
    "{name='left', normal=[-0.4,0.5,-1], area_cm2=400, crystal='GAGG'}, "
    "{name='right', normal=[-0.4,-0.5,-1], area_cm2=300, thickness_cm=0.5}]"
)


@pytest.fixture(scope="module")
def saved(grbnet, tmp_path_factory):
    folder = tmp_path_factory.mktemp("response")
    call = grbnet("response", "--out", folder, "--theta-deg", 60, "--phi-deg", 90, "--json")
    return folder, call.json


def position(event):
    return pytest.approx([event["ra_deg"], event["dec_deg"]], abs=0.02)


def test_the_json_has_the_areas_and_the_diffuse_background(saved):
    _, result = saved
    areas = np.array(result["area_cm2"])
    assert areas.shape == (len(result["theta_deg"]), 4)
    assert (result["theta_deg"][0], result["theta_deg"][-1]) == (0, 180)
    assert 0.05 < areas[result["theta_deg"].index(90)].sum() / areas[0].sum() < 0.2
    # 4.15 photons/cm2/s of 25-150 keV reach the face. The aluminium and K escape take some.
    assert 0.75 * 4.15 < sum(result["diffuse_per_cm2_s"]) < 4.15


def test_the_ogip_file_is_laid_out_like_a_real_one_and_holds_that_direction(saved, data):
    folder, result = saved
    with (
        fits.open(folder / "response.rsp") as ours,
        gzip.open(data / "response/bn090217206_n6_weightedrsp.rsp.gz") as packed,
        fits.open(packed) as real,
    ):
        for name in ("EBOUNDS", "SPECRESP MATRIX"):
            assert ours[name].columns.names == real[name].columns.names
            assert ours[name].header["HDUCLAS2"] == real[name].header["HDUCLAS2"]
        rows = ours["SPECRESP MATRIX"].data
        edges = np.append(rows["ENERG_LO"], rows["ENERG_HI"][-1])
        matrix = np.stack(rows["MATRIX"])
    energy = np.geomspace(10, 3000, 20_000)
    photons = energy**0.4 * np.exp(-1.4 * energy / 400)
    photons /= photons[(energy > 25) & (energy < 150)].sum()
    at_60 = result["area_cm2"][result["theta_deg"].index(60)]
    assert np.histogram(energy, edges, weights=photons)[0] @ matrix == pytest.approx(
        at_60, rel=0.06
    )


@pytest.mark.parametrize(
    "settings", [[], ["--set", CUBESAT, "--set", "detector.spacecraft_g_cm2=5"]]
)
@pytest.mark.slow
def test_ground_and_localize_repeat_a_run_from_its_files(grbnet, tmp_path, settings):
    run = grbnet("run", "--out", tmp_path / "run", "--json", *PHYSICAL, *settings).json
    (event,) = run["events"]
    assert run["injected"][0]["credible_level"] < 0.999
    packets = (tmp_path / "run/telemetry").glob("*.ccsds")
    (alone,) = grbnet("ground", *packets, "--out", tmp_path / "ground", "--json").json["events"]
    observation = tmp_path / "run" / event["observation"]
    (again,) = grbnet("localize", observation, "--out", tmp_path / "again", "--json").json["events"]
    for each in (alone, again):
        assert (each["method"], [each["ra_deg"], each["dec_deg"]]) == ("joint", position(event))
        assert each["area90_deg2"] == pytest.approx(event["area90_deg2"], rel=0.03)
    plate = tomllib.loads(observation.read_text())["satellite"][0]["plate"][0]
    assert len(plate["channels"]) == 4
    assert json.loads((tmp_path / "run" / event["notice"]).read_text())["spectral_band"] == [
        25,
        1000,
    ]


@pytest.mark.parametrize("name", ["response.fits", "area.csv"])
@pytest.mark.slow
def test_a_users_file_takes_the_place_of_the_response(grbnet, saved, tmp_path, name):
    file = saved[0] / name
    own = sets(f"detector.response={file}", "burst.peak_flux=6")
    run = grbnet("run", "--out", tmp_path / "run", "--json", *own).json
    assert run["injected"][0]["credible_level"] < 0.999
    packets = list((tmp_path / "run/telemetry").glob("*.ccsds"))
    ground = ("ground", *packets, "--out", tmp_path / "ground", "--json")
    (given,) = grbnet(*ground, "--response", file).json["events"]
    assert [given["ra_deg"], given["dec_deg"]] == position(run["events"][0])
    assert "give it with --response" in grbnet(*ground[:-1]).err
    (without,) = json.loads((tmp_path / "ground/summary.json").read_text())["events"]
    assert without["method"] == "timing"
    assert "give it with --response" in " ".join(without["warnings"])


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("detector.channels_kev=[25, 100, 50, 300]", ["channels_kev", "overlap"]),
        ("detector.shield=[{material='unobtainium', mm=1}]", ["shield", "unknown material"]),
        ("detector.channels_kev=[[25, 100], [50, 300]]", ["channels_kev", "overlap"]),
        ("detector.channels_kev=[25]", ["channels_kev", "2 to 9 edges"]),
        (
            "detector.plate=[{name='a', normal=[1,0,0], area_cm2=1, position_cm=[0,0,0]}]",
            ["middle"],
        ),
        pytest.param(
            "detector.shield=[{material='Pb', mm=200}]",
            ["no area", "shield"],
            marks=pytest.mark.slow,
        ),
        ("detector.crystal=CsJ", ["crystal", "unknown material", "CsI"]),
        ("detector.plate=[{name='a', normal=[1,0,0], area_cm2=0}]", ["plate[0].area_cm2"]),
        ("detector.plate=[{name='a', normal=[1,0,0]}]", ["plate[0].area_cm2"]),
        ("detector.plate=[{name='a', normal=[0,0,0], area_cm2=1}]", ["normal", "zero"]),
        ("detector.response=physcal", ["no file", "physical"]),
    ],
)
def test_an_impossible_detector_is_refused(grbnet, tmp_path, setting, words):
    for command in ("run", "response"):
        grbnet(command, "--out", tmp_path, "--set", setting).refused(*words)


@pytest.mark.parametrize(
    ("name", "edges", "words"),
    [
        ("area.csv", "[25, 150]", "4 channel(s)"),
        ("area.csv", "[10, 20, 30, 40, 50]", "25-50-100-300-1000 keV"),
        ("response.fits", "[25, 60, 100, 300, 1000]", "25-50-100-300-1000 keV"),
        ("response.rsp", "[25, 50, 100, 300, 1000]", "only one direction"),
    ],
)
def test_a_response_for_other_channels_is_refused(grbnet, saved, tmp_path, name, edges, words):
    settings = sets(f"detector.response={saved[0] / name}", f"detector.channels_kev={edges}")
    grbnet("run", "--out", tmp_path, *settings).refused(name, words)


def test_an_observation_with_other_channels_than_its_response_is_refused(grbnet, saved, tmp_path):
    counts = np.random.default_rng(0).poisson(20, (100, 2))
    rows = np.column_stack([0.01 * np.arange(100), counts])
    np.savetxt(tmp_path / "a.csv", rows, "%g", ",", header="time,a_0,a_1")
    (tmp_path / "o.toml").write_text(
        "epoch = 2028-01-01T00:00:00Z\n[[satellite]]\nname = 'A'\ncurve = 'a.csv'\n"
        "position_km = [3e4, 0, 0]\n"
        "[[satellite.plate]]\nchannels = ['a_0', 'a_1']\nnormal = [1, 0, 0]\n"
        f"response = '{saved[0]}/area.csv'"
    )
    call = grbnet("localize", tmp_path / "o.toml", "--out", tmp_path / "out")
    call.refused("area.csv", "4 channel(s)", "'A' has 2")


@pytest.mark.parametrize(
    ("settings", "response", "edges"),
    [
        ([], "physical", [25, 50, 100, 300, 1000]),
        (["format=1"], "cosine", [25, 150]),
        (["environment.preset=paper"], "cosine", [25, 150]),
    ],
)
def test_the_default_detector_follows_environment_and_format(settings, response, edges):
    detector = api.load_scenario(settings=settings).detector
    assert (detector.response, detector.channels_kev) == (response, edges)


def test_a_response_table_may_have_remarks_and_its_angles_in_any_order(tmp_path):
    (tmp_path / "a.csv").write_text("note;theta_deg;cm2;\nback;180;2,5;\nfront;0;100,5;\n")
    (table,) = read_response(tmp_path / "a.csv").response.tables
    assert (table.theta_deg.tolist(), table.area_cm2.ravel().tolist()) == ([0, 180], [100.5, 2.5])


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("cm2_25_49,cm2_50_299,cm2_300_1000", None),
        ("25 - 50 keV,50\u2013300 keV,300 keV to 1 MeV", None),
        ("cm2_0,cm2_1,cm2_2", None),
        ("10-20 keV,30-60 keV,100-200 keV", "channel 1 is 10-20 keV"),
        ("cm2_25_49,cm2_50_99,cm2_100_350", "channel 2 is 50-99 keV"),
        ("4-10 keV,10-20 keV,20-40 keV", "4-10-20-40 keV"),
        ("cm2_10_20_kev,middle,hard", "channel 1 is 10-20 keV"),
        ("0.3-1 MeV,50-300 keV,25-50 keV", None),
        ("25-100 keV,50-300 keV,0.3-1 MeV", "overlap"),
        ("cm2_25_50,cm2_50_300,total", "a total"),
    ],
)
def test_each_band_that_a_header_states_is_checked(tmp_path, header, words):
    (tmp_path / "a.csv").write_text(f"theta_deg,{header}\n0,9,9,9\n180,1,1,1\n", encoding="utf-8")
    with pytest.raises(api.InputError, match=words) if words else contextlib.nullcontext():
        read_response(tmp_path / "a.csv").check_channels(3, [25, 50, 300, 1000], "we have")
