import numpy as np
import pytest
import tomli_w

from groundsim.core.vectors import from_radec
from groundsim.localize.locate import locate
from tests.helpers import read_observation


def test_grb_200415a_holds_the_published_position(data):
    found = locate(read_observation(data / "grb200415a/observation.toml"))
    assert found.method == "timing"
    assert found.skymap.level_at(from_radec(11.885, -25.263)) < 0.99
    assert found.skymap.area_deg2(0.9) == pytest.approx(0.045, rel=0.15)
    shapes, spots = found.warnings
    assert "differ in shape" in shapes
    assert "mirror spots" in spots  # Three spacecraft give two, and the sky map holds both.
    assert len(found.modes) == 2


@pytest.mark.parametrize("method", ["timing", "xcorr"])
@pytest.mark.parametrize(("ra", "dec"), [(333.6, -26.6), (100, 60)])
def test_grb_090510_gives_known_delays_back(grbnet, data, tmp_path, method, ra, dec):
    positions = 17_000.0 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    delays = dict(
        zip(("n3", "n6", "n7", "n9"), -positions @ from_radec(ra, dec) / 299_792.458, strict=True)
    )
    satellites = [
        {
            "name": name,
            "curve": str(data / f"bursts/glg_tte_{name}_bn090510016_v00.txt.gz"),
            "position_km": position.tolist(),
            "time_offset_s": float(delay),
        }
        for (name, delay), position in zip(delays.items(), positions, strict=True)
    ]
    (tmp_path / "grb.toml").write_text(
        tomli_w.dumps({"epoch": "2009-05-10T00:22:59.97Z", "satellite": satellites})
    )
    (event,) = grbnet(
        "localize", tmp_path / "grb.toml", "--out", tmp_path / "out", "--method", method, "--json"
    ).json["events"]
    errors, sigmas = np.array(
        [
            (event["delays"][name]["delay_s"] - delays[name], event["delays"][name]["sigma_s"])
            for name in delays
        ]
    ).T
    assert abs((errors - np.average(errors, weights=sigmas**-2)) / sigmas).max() < 2.5
    assert sigmas.max() < 0.002
    assert not event["warnings"]
