"""FITS files: their times, their tables, and several of them on one axis."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from groundsim.core.errors import InputError, InputWarning
from groundsim.core.timescale import mjd_tick, parse_utc
from groundsim.formats.curves import read_curve_file
from groundsim.formats.instrument import read_instrument
from groundsim.formats.reading import CurveOptions
from tests.helpers import read_observation

pytestmark = pytest.mark.filterwarnings("error::groundsim.core.errors.InputWarning")
COUNTS = np.random.default_rng(0).poisson(100, 100)
START = np.arange(100) * 0.5
FERMI = {"MJDREFI": 51910, "MJDREFF": 7.428703703703703e-4, "TIMESYS": "TT"}
EPOCH, MET = "2020-01-06T10:39:55Z", 6e8  # the same moment
MJD_TT = Time(EPOCH).tt.mjd


def table(columns, name="RATE", units=None, **keys):
    unit = fits.table_to_hdu(Table(columns, units=units))
    unit.header.update(EXTNAME=name, **keys)
    return unit


def write(path, *tables):
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path, overwrite=True)
    return path


def read(path, *tables, columns=None, **options):
    return read_curve_file(write(path / "a.fits", *tables), CurveOptions(**options), columns)


@pytest.mark.parametrize("scale", ["UTC", "TT", "TAI"])
def test_dates_agree_with_astropy(scale):
    utc = Time(51910, 0.3, format="mjd", scale=scale.lower(), precision=6).utc.isot
    assert mjd_tick(51910, 0.3, scale) == parse_utc(utc)


STATED = {
    "mission time": (MET + START + 0.25, "s", FERMI),
    "a trigger": (MET + START, "s", FERMI | {"TRIGTIME": MET + 7, "TIMEPIXR": 0}),
    "a trigger as a date": (MET + START + 0.25, "s", FERMI | {"TRIGTIME": "2020-01-06T10:40:00"}),
    "ends": (MET + START + 0.5, "s", FERMI | {"TIMEPIXR": 1}),
    "a split zero": (START, "s", FERMI | {"TIMEZERI": int(MET), "TIMEZERF": 0.25}),
    "no column": (None, "s", FERMI | {"TIMEZERO": MET + 0.25, "TIMEDEL": 0.5}),
    "SPI-ACS": (
        START + 0.25,
        "s",
        {"MJDREF": 51544.0, "TIMESYS": "TT", "TIMEZERO": (MJD_TT - 51544) * 86400},
    ),
    "MJD in UTC": (
        Time(EPOCH).mjd + (START + 0.25) / 86400,
        "d",
        {"MJDREF": 0.0, "TIMESYS": "UTC", "TIMEUNIT": "d", "TIMEDEL": 0.5 / 86400},
    ),
    "keywords in days": (
        START + 0.25,
        "s",
        {"MJDREF": 40000, "TIMESYS": "TT", "TIMEUNIT": "d", "TIMEDEL": 0.5 / 86400}
        | {"TIMEZERI": int(MJD_TT) - 40000, "TIMEZERF": MJD_TT % 1},
    ),
    "a drifting clock": (MET + 20 + START + 0.25, "s", FERMI | {"UTCFINIT": -25.0}),
}


@pytest.mark.parametrize("form", STATED)
def test_every_way_to_state_a_time_gives_the_same_date(tmp_path, form):
    times, unit, keys = STATED[form]
    columns = {"RATE": COUNTS * 2.0} | ({} if times is None else {"TIME": times})
    file = read(tmp_path, table(columns, units=None if times is None else {"TIME": unit}, **keys))
    since_epoch = (file.zero.tick - parse_utc(EPOCH)) / 1e6 + file.curve.start_s
    assert since_epoch == pytest.approx(START, abs=5e-6)
    assert file.curve.counts.ravel() == pytest.approx(COUNTS, rel=1e-4)
    assert file.zero.doubt is None


def test_lcurve_with_two_series(tmp_path):
    other = COUNTS[::-1] * 2.0
    other[3] = np.nan
    columns = {"TIME": START, "XAX_E": START * 0 + 0.25, "RATE1": COUNTS * 2.0, "RATE2": other}
    keys = {"TIMEUNIT": "d", "TIMEZERI": 18854, "TIMEZERF": 0.5}
    file = read(tmp_path, table(columns | {"ERROR1": START}, units={"TIME": "s"}, **keys))
    assert file.curve.names == ("RATE1", "RATE2")
    assert file.curve.start_s == pytest.approx(START - 0.25)
    assert file.curve.livetime_fraction[3].tolist() == [1, 0]
    assert file.reading(0).time_zero_utc == "2020-01-06T11:58:50.816000Z"
    assert "no MJDREF" in file.zero.doubt


def test_each_event_table_is_a_detector_with_its_own_good_times(tmp_path):
    times = np.sort(np.random.default_rng(0).uniform(0, 10, (2, 3000)))
    tables = [
        table({"TIME": START, "TEMP": START}, "HK"),
        table({"TIME": times[0]}, "EVENTS01"),
        table({"TIME": times[1]}, "EVENTS02"),
        table({"START": [0.0], "STOP": [8.0]}, "GTI02"),
        table({"START": [0.0], "STOP": [10.0]}, "GTI01"),
    ]
    file = read(tmp_path, *tables, event_bin_s=1.0)
    assert file.curve.band_counts.sum(axis=0).tolist() == [3000, (times[1] < 8).sum()]
    assert file.notes == ["tables left out: HK"]
    assert read(tmp_path, *tables, columns=["events02"]).curve.names == ("EVENTS02",)


def test_rate_tables_with_the_same_bins_are_detectors(tmp_path):
    tables = [table({"TIME": START, "COUNTS": COUNTS + n}, DETNAM=f"D{n}") for n in (0, 1)]
    curve = read(tmp_path, *tables).curve
    assert (curve.names, curve.band_counts[0].tolist()) == (("D0", "D1"), [*(COUNTS[0] + [0, 1])])


def test_a_band_that_loses_exposure_keeps_the_rate_level(tmp_path):
    share = np.ones((100, 2))
    share[50:, 0] = 0.5
    curve = read(
        tmp_path, table({"TIME": START, "COUNTS": share * [90, 10], "FRACEXP": share})
    ).curve
    assert curve.band_counts / curve.exposure_s == pytest.approx(200)


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        (table({"TIME": START, "FLUX": COUNTS}), r"\(TIME, FLUX\) is COUNTS or RATE"),
        (table({"TIME": START, "RATE": COUNTS}, TIMEUNIT="orbit"), "'orbit' is not a known unit"),
        (table({"TIME": START, "RATE": COUNTS}, TIMEZERO="soon"), "'soon' is not a number"),
        (table({"TIME": START[::-1], "RATE": COUNTS, "TIMEDEL": START + 1}), "in row 2"),
        (table({"TIME": START, "RATE": ["high"] * 100}), "column RATE"),
    ],
)
def test_a_sound_file_is_not_called_damaged(tmp_path, unit, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(tmp_path, unit)
    assert "is damaged" not in str(refusal.value)


@pytest.mark.parametrize("kept", [3000, 5800, 9000])
def test_a_file_that_is_cut_short_is(tmp_path, kept):
    path = write(tmp_path / "a.fits", table({"TIME": np.arange(999.0), "RATE": np.ones(999)}))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="cut short"):
        read_curve_file(path, CurveOptions())


def triggered(path, trigger_s, keys=FERMI):
    columns = {"TIME": MET + START + 0.25, "COUNTS": COUNTS}
    return write(path, table(columns, TRIGTIME=MET + trigger_s, **keys))


def starts(folder, *satellites, epoch=EPOCH):
    (folder / "plain.csv").write_text("\n".join(map("{},{}".format, START, COUNTS)))
    entries = [
        f"[[satellite]]\nname = 'S{n}'\nposition_km = [{n}, 0, 0]\ncurve = {each}"
        for n, each in enumerate(satellites)
    ]
    (folder / "obs.toml").write_text("\n".join([f"epoch = '{epoch}'", *entries]))
    return [each.curve.start_s[0] for each in read_observation(folder / "obs.toml").satellites]


def test_an_observation_counts_from_its_epoch(tmp_path):
    triggered(tmp_path / "a.fits", 3)
    triggered(tmp_path / "b.fits", 4)
    assert starts(tmp_path, "'a.fits'", "'b.fits'") == pytest.approx([0, 0])
    assert starts(tmp_path, "'a.fits'\ntime_offset_s = 3", "'plain.csv'") == pytest.approx([0, 0])
    with pytest.warns(InputWarning, match=r"time_offset_s = 0\.0 is used.*10:39:59.*10:39:55"):
        found = starts(tmp_path, "'plain.csv'", "'b.fits'\ntime_offset_s = 0")
    assert found == pytest.approx([0, -4])
    with pytest.warns(InputWarning, match=r"a\.fits has time zero 2020.*plain\.csv has"):
        assert starts(tmp_path, "'a.fits'", "'plain.csv'") == pytest.approx([0, 0])
    with pytest.warns(InputWarning, match="taken to be the epoch"):
        found = starts(tmp_path, "'a.fits'", "'b.fits'", epoch="2028-01-01")
    assert found == pytest.approx([-3, -3])


def test_trigger_times_without_dates_are_aligned_with_a_warning(tmp_path):
    triggered(tmp_path / "a.fits", 3, {})
    triggered(tmp_path / "b.fits", 4, {})
    with pytest.warns(InputWarning, match=r"600000003\.0.*600000004\.0"):
        assert starts(tmp_path, "'a.fits'", "'b.fits'") == pytest.approx([-3, -3])


def test_event_lists_with_their_own_triggers_share_their_bins(tmp_path):
    times = MET + np.sort(np.random.default_rng(0).integers(0, 10_000, 5000) + 0.5) / 1e3
    paths = [
        write(tmp_path / f"{n}.fits", table({"TIME": times}, "EVENTS", TRIGTIME=MET + s, **FERMI))
        for n, s in enumerate([1.0, 1.104])
    ]
    curve, readings = read_instrument(paths, CurveOptions(event_bin_s=0.01))
    assert curve.band_counts[:, 1] == pytest.approx(curve.band_counts[:, 0], abs=1e-6)
    assert [each.shift_s for each in readings] == pytest.approx([0, 0.104])


def test_trigdat(data):
    path = data / "bursts/glg_trigdat_all_bn080916009_v02.fit"
    file = read_curve_file(path, CurveOptions())
    curve = file.curve
    assert curve.counts.shape[1:] == (14, 8)
    assert curve.start_s[1:] == pytest.approx(curve.stop_s[:-1], abs=0.002)
    finest = curve.counts[abs(curve.width_s - 0.064) < 1e-3]
    assert finest == pytest.approx(finest.round(), abs=0.05)
    rate = curve.band_counts / curve.exposure_s
    burst = rate[(curve.start_s > 0.5) & (curve.start_s < 5)].mean(axis=0) - rate[0]
    assert {curve.names[n] for n in burst.argsort()[-2:]} == {"n3", "n4"}  # as DET_MASK says
    assert file.reading(0).time_zero_utc == "2008-09-16T00:12:45.613542Z"


def test_cspec(data):
    path = data / "gbm_background/n0.pha.gz"
    file = read_curve_file(path, CurveOptions(band_kev=(50, 300)))
    bounds, rows = fits.getdata(path, "EBOUNDS"), fits.getdata(path, "SPECTRUM")
    inside = (bounds["E_MIN"] >= file.band_kev[0]) & (bounds["E_MAX"] <= file.band_kev[1])
    assert file.band_kev == pytest.approx((50, 300), rel=0.03)
    assert file.curve.counts.sum() == rows["COUNTS"][rows["QUALITY"] == 0][:, inside].sum()
