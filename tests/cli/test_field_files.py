"""The field's kinds of files, through `trigger` and `localize`."""

from pathlib import Path

import pytest

CASES = Path(__file__).parent.parent / "cases"


@pytest.mark.parametrize(
    ("arguments", "times_s", "channels", "values"),
    [
        (["total.csv"], [], 3, "counts"),
        (["rate1.fits"], [196], 1, "rates"),
        (["bands.fits"], [196], 3, "counts"),
        (["spectra.pha", "--band", 50, 300], [298], 2, "counts"),
        (["utc_columns.txt"], [59], 2, "rates"),
        (["ipn_spaces.txt"], [59], 1, "counts"),
    ],
)
def test_the_burst_is_found(grbnet, arguments, times_s, channels, values):
    result = grbnet("trigger", CASES / arguments[0], *arguments[1:], "--json").json
    found = [each["time_s"] for each in result["triggers"] if not each["vetoed"]]
    assert found == pytest.approx(times_s, abs=result["bin_s"] / 2 + 0.5)
    (file,) = result["files"]
    assert (len(file["detectors"]), file["channels"], file["values"]) == (1, channels, values)


def test_trigger_says_how_it_read_the_file(grbnet):
    line = grbnet("trigger", CASES / "utc_columns.txt").out.splitlines()[0]
    for part in ("rates in bins of 1 s", "1 detector", "time zero 2027-03-04T05:06:00"):
        assert part in line


def test_a_split_zero_agrees_with_the_other_satellites(grbnet, tmp_path):
    arguments = ("localize", CASES / "split_zero/obs.toml", "--out", tmp_path)
    (event,) = grbnet(*arguments, "--json").json["events"]
    assert (event["ra_deg"], event["dec_deg"]) == pytest.approx((140, 25), abs=0.5)
    assert len(event["satellites"]) == 4
    assert [file["values"] for file in event["files"]] == ["counts", "rates", "counts", "counts"]
    assert event["files"][1]["summary"] in grbnet(*arguments).out.splitlines()


def test_files_with_their_own_trigger_times(grbnet, reference, tmp_path):
    path = reference / "cases/own_trigtime/obs.toml"
    (event,) = grbnet("localize", path, "--out", tmp_path, "--json").json["events"]
    spots = [(mode["ra_deg"], mode["dec_deg"]) for mode in event["modes"]]
    assert pytest.approx((197, -23), abs=0.3) in spots


def test_gbm_trigdat_and_cspec_fire_at_their_trigger_time(grbnet, data):
    for pattern, late_s in (("bursts/glg_trigdat*", 0.2), ("gbm_background/n[679]*", 4.1)):
        result = grbnet("trigger", *data.glob(pattern), "--band", 50, 300, "--json").json
        found = [each["time_s"] for each in result["triggers"] if not each["vetoed"]]
        assert -0.3 < found[0] < late_s
