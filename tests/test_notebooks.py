"""The Python API on arrays, with no files."""

import json

import numpy as np
import pytest
from astropy import units
from astropy.time import Time

from groundsim import api
from tests.helpers import scenario
from tests.localize.sky import DEC, EPOCH, RA, Sky, with_views
from tests.released import STORED

START = np.arange(100) * 0.01
CURVE = api.LightCurve(START, np.ones((100, 2)))


def test_emulate_writes_nothing_until_it_is_asked_and_then_what_run_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    short = scenario("burst.peak_flux=8", "downlink.policy=quick_look")
    run = api.emulate(short)
    (event,) = run.events
    assert (event.ra_deg, event.dec_deg) == pytest.approx((197.45, -23.38), abs=0.5)
    assert api.locate(event.observation).ra_deg == event.skymap.ra_deg
    assert not list(tmp_path.iterdir())
    assert run.write("one") == api.run(short, "other") == json.loads(json.dumps(run.to_json()))
    one, other = (
        {
            path.relative_to(folder): path.read_bytes()
            for path in folder.rglob("*")
            if path.is_file()
        }
        for folder in (tmp_path / "one", tmp_path / "other")
    )
    assert one == other


def test_a_sky_map_gives_areas_and_levels_and_plots_itself():
    event = api.locate(Sky().observe())
    skymap = event.skymap
    assert np.pi * event.radius68_deg**2 == pytest.approx(skymap.area_deg2(0.68), rel=1e-4)
    assert skymap.credible_level(RA, DEC) < 0.998
    ra, dec = np.meshgrid(np.linspace(RA - 4, RA + 4, 400), np.linspace(DEC - 4, DEC + 4, 400))
    inside = (skymap.credible_level(ra, dec) < 0.9) * np.cos(np.radians(dec))
    assert inside.sum() * (8 / 399) ** 2 == pytest.approx(skymap.area_deg2(0.9), rel=0.02)
    figure = skymap.plot(RA, DEC)
    assert figure.axes[1].get_title("left").startswith(f"RA {event.ra_deg:.2f}")
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(api.InputError, match="between 0 and 1"):
        skymap.area_deg2(90)


def test_channels_that_are_all_alike_give_the_position_of_their_sum():
    def split(data):
        counts = data.curve.band_counts
        low = np.random.default_rng(0).binomial(counts.astype(int), 0.7)
        curve = api.LightCurve(
            data.curve.start_s, np.stack([low, counts - low], axis=2), stop_s=data.curve.stop_s
        )
        return api.SpacecraftData(
            data.name,
            curve,
            data.position_km,
            velocity_km_s=data.velocity_km_s,
            response=data.response,
        )

    whole = Sky().observe()
    parts, summed = api.locate(with_views(whole, split)), api.locate(whole)
    assert summed.skymap.credible_level(parts.ra_deg, parts.dec_deg) < 0.2
    assert parts.radius68_deg == pytest.approx(summed.radius68_deg, rel=0.05)


def test_data_without_a_burst_give_an_event_with_the_reason():
    event = api.locate(Sky(fluence=0).observe())
    assert (event.localized, event.ra_deg, event.skymap) == (False, None, None)
    assert "no burst" in event.reason


def test_units_time_scales_and_masks_are_honoured():
    counts = np.ma.masked_array(np.ones(100), START > 0.495)
    curve = api.LightCurve(START * 1e3 * units.ms, counts)
    assert curve.stop_s[-1] == pytest.approx(1)
    assert (curve.counts.shape, curve.livetime_fraction.sum()) == ((100, 1, 1), 50)
    data = api.SpacecraftData("a", curve, [1e3, 0, 0] * units.m)
    assert data.position_km.tolist() == [1, 0, 0]
    assert api.Observation(Time(EPOCH).tt, [data]).epoch == f"{EPOCH}.000000Z"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: api.LightCurve(START, np.ones((2, 100))), r"not \[2, 100\]"),
        (lambda: api.LightCurve(START, -np.ones(100)), "background subtracted"),
        (lambda: api.LightCurve(START, np.ones(100) / units.s), "plain numbers"),
        (lambda: api.LightCurve(START[::-1], np.ones(100)), "does not increase"),
        (lambda: api.LightCurve(START**2, np.ones(100)), "give stop_s"),
        (lambda: api.LightCurve(START, np.ones(100), stop_s=START + 1), "ends after"),
        (lambda: api.LightCurve(START, np.ones(100), livetime_fraction=95), "between 0 and 1"),
        (lambda: api.Response.cosine([[0, 0, 0]]), "not zero"),
        (lambda: api.Response.cosine([[1, 0, 0]], [1, 2]), "area_cm2"),
        (lambda: api.SpacecraftData("a", CURVE, [1, 2]), "position_km"),
        (
            lambda: api.SpacecraftData(
                "a", CURVE, [1, 2, 3], response=api.Response.cosine([1, 0, 0])
            ),
            "2 plates",
        ),
        (lambda: api.Observation("soon", [api.SpacecraftData("a", CURVE, [1, 2, 3])]), "epoch"),
        (lambda: api.Observation(EPOCH, [CURVE]), "SpacecraftData"),
        (
            lambda: api.locate(
                api.Observation(EPOCH, [api.SpacecraftData("a", CURVE, [1, 2, 3])] * 2)
            ),
            "named 'a'",
        ),
        (lambda: api.locate("observation.toml"), "use localize"),
        (lambda: api.emulate("scenario.toml"), "load_scenario"),
    ],
)
def test_bad_arrays_get_a_clear_error(build, message):
    with pytest.raises(api.InputError, match=message):
        build()


@pytest.mark.filterwarnings("ignore::groundsim.core.errors.InputWarning")
@pytest.mark.parametrize("spell", [str, lambda path: path])
def test_one_path_does_for_a_list_of_paths(spell, tmp_path):
    calls = {
        "packets.ccsds": lambda paths: (api.decode(paths), api.ground(paths, tmp_path)),
        "observation.toml": lambda paths: api.localize(paths, tmp_path / "maps"),
        "A1.csv": lambda paths: api.trigger(paths, values="counts", layout="bins"),
    }
    for name, call in calls.items():
        assert call(spell(STORED / name)) == call([STORED / name])
