"""What the columns of a text table are taken for."""

import tracemalloc

import numpy as np
import pytest

from groundsim.core.errors import InputError, InputWarning
from groundsim.formats.curves import read_curve_file
from groundsim.formats.instrument import read_instrument
from groundsim.formats.reading import CurveOptions

pytestmark = pytest.mark.filterwarnings("error::groundsim.core.errors.InputWarning")
COUNTS = np.random.default_rng(0).poisson(43, (200, 3))


@pytest.fixture
def read(tmp_path):
    def call(header, row, counts=COUNTS, **options):
        rows = [row(n * 0.25, *each) for n, each in enumerate(counts)]
        (tmp_path / "a.txt").write_text("\n".join([header, *rows]), encoding="utf-8")
        return read_curve_file(tmp_path / "a.txt", CurveOptions(**options))

    return call


@pytest.mark.parametrize(
    "name", ["integrated_counts", "calibrated", "counts/sample", "terra", "counts per sample"]
)
def test_a_word_inside_another_means_nothing(read, name):
    file = read(f"time,{name}", lambda t, a, b, c: f"{t},{a}")
    assert (file.values, file.curve.counts.ravel().tolist()) == ("counts", COUNTS[:, 0].tolist())


@pytest.mark.parametrize("name", ["RATE1", "CountRate", "cts/s", "counts_per_sec", "n [ct s-1]"])
def test_rates_by_name(read, name):
    file = read(f"time,{name}", lambda t, a, b, c: f"{t},{4 * a}")
    assert (file.values, file.curve.counts.ravel().tolist()) == ("rates", COUNTS[:, 0].tolist())


@pytest.mark.parametrize(("name", "factor"), [("counts", 1), ("rate", 5)])
def test_exposure_is_applied_and_none_is_a_gap(read, name, factor):
    curve = read(
        f"time,exposure,{name}", lambda t, a, b, c: f"{t},{0.2 * (t != 1)},{a * factor}"
    ).curve
    assert curve.exposure_s[3:6, 0] == pytest.approx([0.2, 0, 0.2])
    assert curve.counts[5:, 0, 0] == pytest.approx(COUNTS[5:, 0])


def test_flagged_rows_are_gaps(read):
    with pytest.warns(InputWarning, match="set in 1 rows"):
        curve = read("time,n,quality", lambda t, a, b, c: f"{t},{a},{int(t == 1)}").curve
    assert curve.livetime_fraction[3:6].tolist() == [[1], [0], [1]]


@pytest.mark.parametrize(
    ("spelling", "marks"),
    [
        ('{t},"{n:,}"', {}),
        ("{t}\t{n:,}", {}),
        ("{t} {n:,}", {}),
        ("{t};{n:,}", {",": "'"}),
        ("{t};{n:,}", {",": ".", ".": ","}),
        ("{t};{n:,}", {",": "\u202f", ".": ","}),
    ],
)
@pytest.mark.parametrize("mean", [1000, 5000])
def test_thousands_separators_are_read(read, spelling, marks, mean):
    counts = np.random.default_rng(1).poisson(mean, (200, 1))
    file = read("", lambda t, n: spelling.format(t=t, n=n).translate(str.maketrans(marks)), counts)
    assert file.curve.counts.ravel().tolist() == counts.ravel().tolist()


@pytest.mark.parametrize(("time", "mean"), [("{0:.3f}", 1000), ("{0:.3f}", 5000), ("{1}", 1000)])
def test_thousands_points_are_read_where_no_other_number_has_a_telling_mark(read, time, mean):
    counts = np.random.default_rng(1).poisson(mean, (200, 1))
    swapped = str.maketrans(",.", ".,")
    file = read(
        "t;n", lambda t, n: f"{time.format(t + 1, int(4 * t))};{n:,}".translate(swapped), counts
    )
    assert file.curve.counts.ravel().tolist() == counts.ravel().tolist()


@pytest.mark.parametrize("spelling", ["{t},{n:,}", "{whole};{n:,}"])
@pytest.mark.parametrize("mean", [1000, 5000])
def test_thousands_separators_in_doubt_are_named(read, spelling, mean):
    counts = np.random.default_rng(1).poisson(mean, (200, 1))
    with pytest.raises(InputError, match=r"line \d+.*thousands separator"):
        read("time,n", lambda t, n: spelling.format(t=t, whole=int(4 * t), n=n), counts)


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("utc,n", "{day}T{clock}Z,{n}"),
        ("n,utc", "{n},{day} {clock}"),
        ("date,time,n", "{day},{clock},{n}"),
        ("date time n", "{day} {clock} {n}"),
        ("", "{day} {clock}\t{n}"),
    ],
)
def test_dates_run_through_a_leap_second(read, header, spelling):
    def row(t, n, *_):
        day, minute, second = ("2016-12-31", "23:59", t + 30)
        if t >= 31:
            day, minute, second = ("2017-01-01", "00:00", t - 31)
        return spelling.format(day=day, clock=f"{minute}:{second:05.2f}", n=n)

    file = read(header, row)
    assert file.reading(0).time_zero_utc == "2016-12-31T23:59:30.000000Z"
    assert file.curve.start_s == pytest.approx(np.arange(200) / 4)
    assert file.curve.counts.ravel().tolist() == COUNTS[:, 0].tolist()


def test_days(read):
    def row(t, n, *_):
        return f"{58849.5 + t / 86400:.11f},{n}"

    file = read("MJD (TT),n", row)
    assert file.reading(0).time_zero_utc == "2020-01-01T11:58:50.816000Z"
    assert file.curve.width_s == pytest.approx(0.25, abs=1e-5)
    with pytest.raises(InputError, match='time_unit = "d"'):
        read("time,n", row)


def test_a_date_with_the_year_last_is_refused(read):
    with pytest.raises(InputError, match="year first"):
        read("date,n", lambda t, n, *_: f"04/03/2027 05:06:{t:05.2f},{n}")
    file = read("date,time,n", lambda t, n, *_: f"04/03/2027,{t},{n}")
    assert "year first" in file.zero.doubt


def test_a_header_that_does_not_fit_is_pointed_out(read):
    with pytest.warns(InputWarning, match="line 1: this looks like a header"):
        read("time counts counts error", lambda t, a, b, c: f"{t} {a} {b}")


@pytest.mark.parametrize(
    "header",
    [
        "'MS01 HEND '  '15/04/20'  30325.011\n50.00  3000.00\n0.0 0.25",
        "'INTEGRAL  ' '15/04/20' 30325.01100 100.000  10000.000\n   0.00000 0.25000000",
        "GRB 200415\nT0=30325.011 s UT",
        "# T0 = 2020-04-15 08:25:25.011",
    ],
)
def test_a_zero_above_the_table(read, header):
    file = read(header, lambda t, n, *_: f"{t:10.3f} {n}")
    assert file.reading(0).time_zero_utc == "2020-04-15T08:25:25.011000Z"
    assert file.curve.counts.ravel().tolist() == COUNTS[:, 0].tolist()


def test_grbalpha_with_a_sum_of_some_bands(read):
    header = """start_time end_time sec_from_start exposure rate_0 rate_1 rate_2 rate_sum
    --- --- --- --- 70-110keV 110-370keV 370-630keV 70-370keV
    (UTC) (UTC) (s) (s) (cnt/s) (cnt/s) (cnt/s) (cnt/s)"""

    def row(t, a, b, c):
        dates = " ".join(f"2021-08-22 09:16:{each:09.6f}" for each in (t, t + 0.25))
        return f"{dates} {t} 0.25 {4 * a} {4 * b} {4 * c} {4 * (a + b)}"

    assert read(header, row).curve.counts[:, 0].tolist() == COUNTS.tolist()
    file = read(header, row, band_kev=(100, 700))
    assert (file.band_kev, file.curve.counts[:, 0].tolist()) == ((110, 630), COUNTS[:, 1:].tolist())
    with pytest.raises(InputError, match="covers 70 to 630 keV"):
        read(header, row, band_kev=(1, 5))


def test_bands_are_grouped_by_detector(read):
    counts = np.random.default_rng(2).poisson(40, (200, 4))

    def row(*cells):
        return ",".join(map(str, cells))

    header = "time,A 50-300 keV,B 50-300 keV,A 10-50 keV,B 10-50 keV"
    curve = read(header, row, counts).curve
    assert (curve.names, curve.counts[:, 1].tolist()) == (("A", "B"), counts[:, [3, 1]].tolist())
    assert read(header, row, counts, count_columns="detectors").curve.counts.shape == (200, 4, 1)
    assert read("", row, counts, count_columns="bands").curve.counts.shape == (200, 1, 4)


def test_a_fault_far_into_a_file_names_its_line(read):
    with pytest.raises(InputError, match="line 30001: -1 is not"):
        read("time,n\n\n# note", lambda t, n: f"{t},{n}", [[5]] * 29_997 + [[-1]])


@pytest.mark.parametrize(("detectors", "mean"), [(1, 40), (5, 40), (12, 3)])
def test_memory_stays_within_four_times_the_size(tmp_path, detectors, mean):
    rows, path = 300_000 // int(detectors**0.5), tmp_path / "a.csv"
    counts = np.random.default_rng(0).poisson(mean, (rows, detectors))
    table = np.column_stack([np.arange(rows) * 0.003, counts])
    np.savetxt(path, table, ["%.3f"] + ["%d"] * detectors, ",")
    tracemalloc.start()
    curve, _ = read_instrument([path], CurveOptions())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(curve.band_counts, counts)
    assert peak < 4 * path.stat().st_size
