import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from groundsim.core import limits
from groundsim.core.errors import InputError, InputWarning
from groundsim.formats.curves import read_curve, write_curve
from groundsim.formats.reading import CurveOptions

START = np.round(np.arange(300) * 0.004 - 0.2, 3)
COUNTS = np.random.default_rng(0).poisson(40, (300, 2))
ROWS = [f"{time:.3f},{one},{other}" for time, (one, other) in zip(START, COUNTS, strict=True)]
CLEAN = "\n".join(["time,+X,-Y", *ROWS]) + "\n"


@pytest.fixture
def read(tmp_path):
    def call(content, name="curve.csv", columns=None, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_curve(tmp_path / name, CurveOptions(**options), columns)

    return call


def is_clean(curve, offset_s=0.0):
    assert curve.start_s - offset_s == pytest.approx(START, abs=1e-6)
    assert curve.width_s == pytest.approx(0.004, abs=1e-6)
    assert curve.band_counts == pytest.approx(COUNTS, rel=1e-6)
    assert curve.livetime_fraction.all()


def rewritten(header, row):
    return "\n".join(
        [
            header,
            *(
                row(number, time, *counts)
                for number, (time, counts) in enumerate(zip(START, COUNTS, strict=True))
            ),
        ]
    )


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Zählrate für Gerät 1\n" + CLEAN).encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "letter case": CLEAN.replace("time,+X,-Y", "TIME,+x,-y"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "titles": "GRB 170817A, 2017\n2017\n# exported, by, hand\n\n" + CLEAN,
    "a spreadsheet's title": "Light curve,,\n,,\n" + CLEAN + ",,\n",
    "header behind #": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "quoted": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()
    ),
    "closing delimiter": CLEAN.replace("\n", ",\n"),
    "pandas index": rewritten(",time,+X,-Y", lambda n, t, a, b: f"{n},{t},{a},{b}"),
    "end column": rewritten("start,end,+X,-Y", lambda n, t, a, b: f"{t},{t + 0.004:.3f},{a},{b}"),
    "milliseconds": rewritten("time (ms) +X -Y", lambda n, t, a, b: f"{t * 1e3:.0f} {a} {b}"),
    "rates": rewritten(
        "time,+X [counts/s],-Y [counts/s]", lambda n, t, a, b: f"{t},{a * 250},{b * 250}"
    ),
    "a text column": rewritten("mode,time,+X,note,-Y", lambda n, t, a, b: f"on,{t},{a},all ok,{b}"),
    "a total": rewritten("time,both,+X,-Y", lambda n, t, a, b: f"{t},{a + b},{a},{b}"),
    "a rate beside its counts": rewritten(
        "time,+X,rate,-Y", lambda n, t, a, b: f"{t},{a},{a * 250},{b}"
    ),
    "housekeeping": rewritten("bin,time,+X,-Y,latitude", lambda n, t, a, b: f"{n},{t},{a},{b},-3"),
    "centres": rewritten("time_mid,+X,-Y", lambda n, t, a, b: f"{t + 0.002:.3f},{a},{b}"),
    "ends": rewritten("end_time,+X,-Y", lambda n, t, a, b: f"{t + 0.004:.3f},{a},{b}"),
    "days": rewritten("time [d],+X,-Y", lambda n, t, a, b: f"{t / 86400:.15f},{a},{b}"),
    "a row of units": rewritten(
        "time +X -Y\n(ms) (cnt/s) (cnt/s)", lambda n, t, a, b: f"{t * 1e3:.0f} {a * 250} {b * 250}"
    ),
    "error columns": rewritten("time,+X,error,-Y", lambda n, t, a, b: f"{t},{a},6.3,{b}"),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(read, form):
    curve = read(SAVED[form], "CURVE.TXT")
    is_clean(curve)
    assert curve.names == ("+X", "-Y")


def test_a_bad_time_in_the_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(InputError, match="line 2"):
        read(CLEAN.replace("-0.200", "about 0.1"))
    for missing in ("", "n/a"):
        with pytest.warns(InputWarning, match="line 2: the time is missing"):
            curve = read(CLEAN.replace("-0.200", missing))
        assert (curve.names, curve.band_counts.tolist()) == (("+X", "-Y"), COUNTS[1:].tolist())


def test_detectors_may_have_numbers_for_names(read):
    is_clean(read(CLEAN.replace("time,+X,-Y", "Light curve,,\ntime,1,2")))


def test_a_time_column_that_is_not_the_first_is_found(read):
    for header in ("n0,n1,time", ""):
        is_clean(read(rewritten(header, lambda n, t, a, b: f"{a},{b},{t}")))


def test_no_header_and_large_mission_times(read):
    is_clean(read("\n".join(ROWS)))
    is_clean(
        read(rewritten("met a b", lambda n, t, a, b: f"{t + 524666471:.3f} {a} {b}")), 524666471
    )
    assert read("\n".join(ROWS), columns=[3]).band_counts[:, 0].tolist() == COUNTS[:, 1].tolist()


def test_ecsv_and_ogip_light_curves(tmp_path):
    Table({"t": START * 1e3, "a": COUNTS[:, 0], "b": COUNTS[:, 1]}, units={"t": "ms"}).write(
        tmp_path / "a.ecsv"
    )
    is_clean(read_curve(tmp_path / "a.ecsv", CurveOptions()))
    table = fits.table_to_hdu(
        Table(
            {"TIME": START + 0.002 - 5, "RATE": COUNTS * 250.0},
            meta={"TIMEDEL": 0.004, "TIMEZERO": 5.0},
        )
    )
    table.writeto(tmp_path / "a.LC.GZ")
    is_clean(read_curve(tmp_path / "a.LC.GZ", CurveOptions()))


def test_an_empty_cell_or_a_missing_row_is_a_gap_and_never_a_zero(read):
    curve = read(
        "\n".join(
            ["time,a,b", *ROWS[:5], f"{START[5]},,7", f"{START[6]},NaN,0", *ROWS[7:50], *ROWS[60:]]
        )
    )
    assert curve.livetime_fraction[4:8].tolist() == [[1, 1], [0, 1], [0, 1], [1, 1]]
    assert curve.width_s == pytest.approx(0.004)
    assert curve.regular(0.004).livetime_fraction[49:61, 0].round().tolist() == [1, *[0] * 10, 1]


def test_uneven_bins_and_gaps_survive_writing(read, tmp_path):
    starts = np.cumsum([0] + [0.192] * 8 + [0.3] + [0.003] * 40 + [2.0] + [0.003] * 20)
    curve = read("\n".join(f"{time:.3f},5" for time in starts), values="counts", layout="bins")
    assert curve.width_s[[0, 7, 9, 48, 49, 50]] == pytest.approx(
        [0.192, 0.192, 0.003, 0.003, 0.003, 0.003]
    )
    write_curve(tmp_path / "again.csv", curve, curve.counts, "%g")
    again = read_curve(tmp_path / "again.csv", CurveOptions(values="counts", layout="bins"))
    assert again.rows(again.livetime_fraction[:, 0] > 0).stop_s == pytest.approx(curve.stop_s)


def test_events_in_a_band_with_partial_edge_bins(read):
    rng = np.random.default_rng(1)
    times = np.sort(rng.integers(400, 2_000_000, 5000) + 0.5) / 1e6
    energies = rng.integers(10, 500, 5000)
    rows = [f"{time:.7f} {energy:.3f}" for time, energy in zip(times, energies, strict=True)]
    for header in (["# TIME ENERGY"], []):
        curve = read("\n".join(header + rows), band_kev=(50, 300), event_bin_s=0.01)
        assert (
            curve.band_counts[:, 0].tolist()
            == np.histogram(times[(energies >= 50) & (energies < 300)], 200, (0, 2))[0].tolist()
        )
        assert curve.livetime_fraction[0, 0] == pytest.approx(1 - times[0] / 0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rewritten("time,count", lambda n, t, a, b: f"{t},{a * 250}"), 'values = "rates"'),
        ("\n".join(f"{3 * number},40" for number in range(5000)), 'time_unit = "ms"'),
        (
            "time,n\n"
            + "\n".join(
                f"{time:.4f},3" for time in np.cumsum(np.random.default_rng(0).exponential(1, 50))
            ),
            'layout = "events"',
        ),
        (CLEAN.replace(ROWS[7], "-0.172,4O,3"), "line 9, column 2"),
        (CLEAN.replace(ROWS[0], "-0.2,oops,3"), "line 2, column 2"),
        (CLEAN.replace(ROWS[7], "-0.172,4"), "line 9: 2 columns"),
        (CLEAN.replace(ROWS[7], ROWS[6]), "line 9: the time does not increase"),
        (CLEAN.replace(ROWS[7], "-0.172,-4,3"), "line 9: -4 is not a count"),
        ("", "no data"),
        ("just\nwords\n", "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, "not a text file"),
        (gzip.compress(CLEAN.encode())[:200], "cut short"),
        (b"SIMPLE  =" + b" " * 50, "FITS"),
    ],
    ids=lambda value: value if len(value) < 40 and isinstance(value, str) else "",
)
def test_doubt_and_damage_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_scatter_that_is_neither_counts_nor_rates_is_warned_of(read):
    with pytest.warns(InputWarning, match="times as much as Poisson"):
        read(rewritten("time,a", lambda n, t, a, b: f"{t},{a * 9}"))


def test_the_size_limit_holds_for_unpacked_data(read, monkeypatch):
    monkeypatch.setattr(limits, "DATA_FILE_BYTES", 1 << 20)
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(gzip.compress(b"0,1\n" * 10**6))


def test_real_files(data):
    konus = read_curve(data / "bursts/konus_GRB200716C.txt", CurveOptions())
    assert (konus.counts.shape[1:], np.unique(konus.width_s.round(5)).tolist()) == (
        (1, 3),
        [0.002, 0.016, 0.064, 0.256],
    )
    with pytest.raises(InputError, match=r"rates in bins of 0\.2 s"):
        read_curve(data / "bursts/gbm_081101167_rate.csv", CurveOptions())
    assert read_curve(
        data / "bursts/gbm_081101167_rate.csv", CurveOptions(values="rates")
    ).band_counts[0, 0] == pytest.approx(169)
    gbm = read_curve(
        data / "bursts/glg_tte_n5_bn170817529_v00.fit.gz", CurveOptions(band_kev=(50, 300))
    ).between(-20, -1)
    assert gbm.band_counts.sum() / gbm.exposure_s.sum() == pytest.approx(310, rel=0.03)


@pytest.mark.parametrize(
    ("layout", "times", "words"),
    [
        ("bins", [*range(9), 1e20], "too large for the ends of its bin"),
        ("events", [1e15 + each / 8 for each in range(10)], "too large for the ends of its bin"),
        ("bins", [each * 1e18 for each in range(10)], "beyond the limit"),
        ("bins", [each * 1e300 for each in range(10)], "line 11: .* too large in any unit"),
        ("bins", [-1.7e308, *range(8), 1.7e308], "too large in any unit"),
        ("bins", [each * 1e-300 for each in range(10)], "under the limit"),
    ],
)
def test_absurd_times_are_refused(tmp_path, layout, times, words):
    path = tmp_path / "curve.csv"
    path.write_text("time_s,counts\n" + "".join(f"{each!r},40\n" for each in times))
    with pytest.raises(InputError, match=words):
        read_curve(path, CurveOptions(values="counts", time_unit="s", layout=layout))
