"""Files as instruments and spreadsheets write them give what a clean file gives."""

import datetime

import numpy as np
import pytest
from astropy.io import fits

from flightsw.packets.scanner import Found, scan
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.timescale import parse_utc
from groundsim.formats.curves import read_curve_file
from groundsim.formats.flux_table import read_flux_table
from groundsim.formats.instrument import read_instrument
from groundsim.formats.reading import CurveOptions
from groundsim.formats.response_files import read_response

COUNTS = np.random.default_rng(0).poisson(400, 200)
NOON = datetime.datetime(2024, 3, 1, 12)


def table(folder, header, *columns, name="table.csv"):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    (folder / name).write_text("\n".join([header, *rows, ""]))
    return folder / name


def dates(times_s, spelling="%Y-%m-%dT%H:%M:%S"):
    return [(NOON + datetime.timedelta(seconds=each)).strftime(spelling) for each in times_s]


@pytest.mark.parametrize(
    ("case", "options", "bin_s", "time_s"),
    [
        ("end_column_ignored/curve.csv", [], 4, 124),
        ("microseconds/events.csv", ["--time-unit", "us"], 0.003, 15),
        ("one_second_bins/curve.csv", [], 1, 251),
    ],
)
def test_the_reported_curves_trigger(grbnet, reference, case, options, bin_s, time_s):
    result = grbnet("trigger", reference / "cases" / case, *options, "--json").json
    assert result["bin_s"] == pytest.approx(bin_s)
    assert [each["time_s"] for each in result["triggers"]] == pytest.approx([time_s], abs=0.05)


@pytest.mark.parametrize("axis", ["dates", "mission time", "days", "milliseconds"])
def test_ends_on_another_axis_tell_gaps_from_wide_bins(tmp_path, axis):
    start_s = np.cumsum(np.where(np.arange(200) % 50 > 46, 50, 4.0))
    written = {
        "dates": dates,
        "mission time": lambda time_s: time_s + 7e8,
        "days": lambda time_s: 60370 + time_s / 86400,
        "milliseconds": lambda time_s: 1000 * time_s,
    }
    ends = map(written[axis], (start_s, start_s + 4))
    path = table(tmp_path, "t_rel,start_time,end_time,counts", start_s, *ends, COUNTS)
    curve, _ = read_instrument([path], CurveOptions())
    live = curve.livetime_fraction[:, 0] > 0
    assert curve.width_s == pytest.approx(4)
    assert curve.start_s[live] == pytest.approx(start_s)
    assert curve.band_counts[live, 0] == pytest.approx(COUNTS)


def test_ends_that_cannot_be_read_are_refused_where_they_matter(tmp_path):
    def day_first(start_s):
        ends = (dates(each, "%d/%m/%Y %H:%M:%S") for each in (start_s, start_s + 4))
        return table(tmp_path, "t_rel,start_time,end_time,counts", start_s, *ends, COUNTS)

    even_s = 4.0 * np.arange(200)
    assert read_curve_file(day_first(even_s), CurveOptions()).curve.width_s == pytest.approx(4)
    with pytest.raises(InputError, match=r"'end_time'.*year first"):
        read_curve_file(day_first(even_s + 46 * (even_s > 400)), CurveOptions())


def test_shortening_a_long_gap_changes_no_trigger(grbnet, tmp_path, monkeypatch):
    since_s = 0.002 * np.arange(20_000)
    mean = np.append(np.full(len(since_s), 2.0), 6 + 4 * (abs(since_s - 30) < 0.1))
    counts = np.random.default_rng(2).poisson(mean)
    path = table(tmp_path, "time,counts", np.append(since_s, since_s + 1500).round(3), counts)
    shortened = grbnet("trigger", path, "--json").json["triggers"]
    bins = len(read_instrument([path], CurveOptions())[0])
    monkeypatch.setattr("groundsim.formats.instrument._LONGEST_GAP_S", np.inf)
    assert len(read_instrument([path], CurveOptions())[0]) > 2 * bins
    whole = grbnet("trigger", path, "--json").json["triggers"]
    assert [each["time_s"] for each in whole] == pytest.approx([1530], abs=0.15)
    for key in ("time_s", "significance"):
        assert [each[key] for each in shortened] == pytest.approx([whole[0][key]], abs=0.05)


@pytest.mark.parametrize("reference_day", [{}, {"MJDREFI": 51910, "MJDREFF": 0.00074287}])
def test_lcurve_dates_are_truncated_julian_days_whatever_mjdref_says(tmp_path, reference_day):
    times = fits.Column("TIME", "D", unit="s", array=np.arange(200.0))
    unit = fits.BinTableHDU.from_columns([times, fits.Column("RATE1", "E", array=COUNTS)])
    keys = {"CREATOR": "lcurve 1.0", "TIMEUNIT": "d", "TIMEZERI": 20370, "TIMEZERF": 0.5}
    unit.header.update(keys | reference_day)
    unit.writeto(tmp_path / "curve.fits")
    zero = read_curve_file(tmp_path / "curve.fits", CurveOptions()).zero
    assert zero.tick == parse_utc("2024-03-01T11:58:50.816Z")  # noon in TT


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bin_s", [0.256, 0.5, 0.768, 1.0])
@pytest.mark.parametrize("peak", [3e3, 1e4, 3e4, 1e5])
def test_a_bright_burst_does_not_make_counts_look_like_rates(tmp_path, bin_s, peak):
    rng = np.random.default_rng(1)
    burst = peak * rng.exponential(size=200) * np.exp(-(((np.arange(200) - 80) / 12) ** 2))
    counts = rng.poisson(400 + burst)
    path = table(tmp_path, "time,counts", np.arange(200) * bin_s, counts)
    assert read_curve_file(path, CurveOptions()).curve.band_counts[:, 0].tolist() == list(counts)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("as_dates", [False, True])
def test_an_empty_time_between_even_ones_changes_nothing(tmp_path, as_dates):
    times = dates(range(200)) if as_dates else list(range(200))
    times[70] = ""
    curve = read_curve_file(table(tmp_path, "time,counts", times, COUNTS), CurveOptions()).curve
    assert curve.start_s == pytest.approx(np.arange(200))
    assert curve.band_counts[:, 0].tolist() == list(COUNTS)


@pytest.mark.parametrize("row", [70, 200])
def test_a_row_of_sums_with_no_time_is_left_out_and_named(tmp_path, row):
    times = [*range(row), "", *range(row, 200)]
    path = table(tmp_path, "time,counts", times, np.insert(COUNTS, row, COUNTS[:row].sum()))
    with pytest.warns(InputWarning, match=f"line {row + 2}: the time is missing"):
        curve = read_curve_file(path, CurveOptions()).curve
    assert curve.band_counts[:, 0].tolist() == list(COUNTS)


EVENTS_S = np.sort(np.random.default_rng(2).uniform(0, 20, 20_000)).round(6)


@pytest.mark.parametrize("stray_s", [-3e4, 4e4, 7e8])
def test_a_stray_event_costs_nothing_and_is_named(tmp_path, stray_s):
    clean, _ = read_instrument([table(tmp_path, "time", EVENTS_S)], CurveOptions())
    path = table(tmp_path, "time", np.insert(EVENTS_S, 99, stray_s))
    with pytest.warns(InputWarning, match="line 101: the event at"):
        curve, _ = read_instrument([path], CurveOptions())
    assert np.array_equal(curve.counts, clean.counts)
    assert curve.counts.sum() == pytest.approx(len(EVENTS_S), abs=3)  # The end bins may be gaps.


def test_an_impossible_event_time_is_refused_with_its_line(tmp_path):
    with pytest.raises(InputError, match=r"line 101: the time 1e\+14 s is too large"):
        read_curve_file(table(tmp_path, "time", np.insert(EVENTS_S, 99, 1e14)), CurveOptions())


def test_a_long_gap_takes_few_bins_and_moves_no_event(tmp_path):
    times_s = np.append(EVENTS_S, EVENTS_S + 1e6)
    curve, _ = read_instrument([table(tmp_path, "time", times_s)], CurveOptions(event_bin_s=0.01))
    assert len(curve) < 300_000
    late = curve.rows(slice(int(np.searchsorted(curve.start_s, 1e6 - 0.005)), None))
    expected, _ = np.histogram(EVENTS_S + 1e-8, np.arange(2001) * 0.01)
    assert late.band_counts[:, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("stems", "shape"),
    [(["+X", "-X", "+Y"], (3, 2)), (["top", "side"], (2, 3)), (["+X"], (1, 6)), (["det"], (6, 1))],
)
def test_the_channels_that_a_run_writes_belong_to_their_plates(tmp_path, stems, shape):
    names = [f"{stem}_{number}" for stem in stems for number in range(6 // len(stems))]
    counts = np.random.default_rng(3).poisson(50, (6, 200))
    path = table(tmp_path, ",".join(["time_s", *names]), np.arange(200) * 0.003, *counts)
    curve = read_curve_file(path, CurveOptions()).curve
    assert np.array_equal(curve.counts, counts.T.reshape(200, *shape))
    apart = read_curve_file(path, CurveOptions(count_columns="detectors")).curve
    assert apart.names == tuple(names)


def test_a_responses_columns_may_stand_in_any_order(tmp_path):
    theta, soft, hard = [0, 90, 180], [90, 9, 1], [50, 20, 5]
    clean = table(tmp_path, "theta_deg,25-50 keV,50-300 keV", theta, soft, hard, name="clean.csv")
    mixed = table(tmp_path, "50-300 keV,theta_deg,25-50 keV", hard, theta, soft)
    assert read_response(mixed).checksum == read_response(clean).checksum
    assert read_response(mixed).bands_kev == ((25, 50), (50, 300))


@pytest.mark.parametrize("day", ["%d-%b-%Y", "%d %B %Y", "%b %d %Y", "%Y-%b-%d", "%d/%b/%Y"])
def test_a_flux_tables_dates_may_name_their_months(tmp_path, day):
    times = dates([0, 300, 86400], f"{day} %H:%M:%S")
    found = read_flux_table(table(tmp_path, "utc,gt0.1MeV,gt1MeV", times, [9] * 3, [2] * 3), 0)
    assert (found.gst_s - parse_utc(NOON) / 1e6).tolist() == [0, 300, 86400]


def packet(apid, flags, count, body):
    words = apid, flags << 14 | count, len(body) - 1
    return b"".join(each.to_bytes(2) for each in words) + body


@pytest.mark.parametrize("prefix", [b"", bytes.fromhex("1acffc1d")])
@pytest.mark.parametrize("whole_first", [0, 12])
@pytest.mark.parametrize("junk", [0, 37])
def test_segments_are_packets(prefix, whole_first, junk):
    rng = np.random.default_rng(junk)
    flags = [3] * whole_first + [1, 0, 0, 0, 2] * 8
    packets = [
        packet(700, each, n, rng.bytes(rng.integers(20, 200))) for n, each in enumerate(flags)
    ]
    stream = b"\xee" * junk + b"".join(prefix + each for each in packets)
    assert [each.data for each in scan([stream]) if isinstance(each, Found)] == packets


@pytest.mark.parametrize("seed", range(6))
def test_smooth_samples_do_not_pass_for_headers(seed):
    rng = np.random.default_rng(seed)
    samples = (rng.normal(0x1FE0, 24, rng.integers(500, 2000)).astype(">u2") for _ in range(40))
    packets = [packet(900, 3, n, each.tobytes()) for n, each in enumerate(samples)]
    stream = b"".join(bytes.fromhex("1acffc1d") + each for each in packets)
    assert [each.data for each in scan([stream]) if isinstance(each, Found)] == packets


@pytest.mark.parametrize(
    ("case", "by_apid", "skipped"),
    [("segmented", {"700": 50}, 0), ("prefix_misjudged", {"900": 40}, 160)],
)
def test_the_reported_packet_files_decode(grbnet, reference, case, by_apid, skipped):
    result = grbnet("decode", reference / "cases" / case / "packets.bin", "--json").json
    assert (result["by_apid"], result["skipped_bytes"]) == (by_apid, skipped)


@pytest.mark.parametrize("kind", [">u2", "<u2", "u1", ">u4"])
@pytest.mark.parametrize("mean", [0.3, 3, 40])
def test_a_table_of_small_numbers_holds_no_segments(kind, mean):
    counts = np.random.default_rng(4).poisson(mean, 4000).astype(kind)
    assert not any(isinstance(each, Found) for each in scan([counts.tobytes()]))
