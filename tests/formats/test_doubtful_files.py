"""Files that could be misread without a trace."""

import numpy as np
import pytest
from astropy.io import fits

from groundsim.core.errors import InputError, InputWarning
from groundsim.core.timescale import parse_utc
from groundsim.formats.curves import read_curve_file
from groundsim.formats.instrument import read_instrument
from groundsim.formats.reading import CurveOptions

TIME_S = np.arange(500) * 0.1
COUNTS = np.random.default_rng(0).poisson(100, 500)


def read_text(folder, header, *columns):
    path = folder / "curve.csv"
    np.savetxt(path, np.column_stack(columns), "%.10g", ",", header=header, comments="")
    return read_curve_file(path, CurveOptions())


def read_fits(folder, name="COUNTS", counts=COUNTS, values=None, **keywords):
    columns = [fits.Column("TIME", "D", array=TIME_S), fits.Column(name, "J", array=counts)]
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(keywords)
    table.writeto(folder / "curve.fits", overwrite=True)
    return read_curve_file(folder / "curve.fits", CurveOptions(values))


@pytest.mark.parametrize(("name", "scale"), [("rate (kHz)", 1e-3), ("counts/s/cm2", 1 / 60)])
def test_a_rate_in_another_unit_is_noticed_by_its_scatter(tmp_path, name, scale):
    with pytest.warns(InputWarning, match="bursts will be missed"):
        read_text(tmp_path, f"time,{name}", TIME_S, COUNTS / 0.1 * scale)


def test_a_frame_number_is_no_time_and_a_flag_is_no_detector(tmp_path):
    found = read_text(tmp_path, "frame,epoch_s,det,good", np.arange(500), TIME_S, COUNTS, [1] * 500)
    assert found.curve.names == ("det",)
    assert found.curve.start_s == pytest.approx(TIME_S)


def test_dateref_dates_the_time_zero(tmp_path):
    found = read_fits(tmp_path, DATEREF="2020-04-15T08:01:09.184", TIMESYS="TT")
    assert found.zero.tick == parse_utc("2020-04-15T08:00:00Z")  # TT was 69.184 s ahead of UTC.
    assert found.zero.source == "DATEREF"


def test_a_fits_column_that_belies_its_name_is_doubted_as_text_is(tmp_path):
    with pytest.raises(InputError, match=r"as rates in bins of 0\.1 s would"):
        read_fits(tmp_path, "COUNTS", COUNTS * 10)
    with pytest.warns(InputWarning, match="scatters as counts in a bin would"):
        read_fits(tmp_path, "RATE", COUNTS)
    settled = read_fits(tmp_path, "COUNTS", COUNTS * 10, "rates")
    assert settled.curve.counts.ravel() == pytest.approx(COUNTS)


def test_times_that_are_years_from_the_trigger_are_doubted(tmp_path):
    with pytest.warns(InputWarning, match="from TRIGTIME"):
        read_fits(tmp_path, TRIGTIME=6e8)


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!"])
@pytest.mark.parametrize("row", [0, 200])
def test_a_spreadsheets_error_does_not_turn_its_row_into_a_comment(tmp_path, error, row):
    rows = [f"{error if at == row else at / 10},{each}" for at, each in enumerate(COUNTS)]
    (path := tmp_path / "curve.csv").write_text("\n".join(["time,counts", *rows]))
    with pytest.raises(InputError, match=f"line {row + 2}"):
        read_curve_file(path, CurveOptions())


def test_a_time_that_a_spreadsheet_lacks_does_not_turn_its_row_into_a_comment(tmp_path):
    rows = [f"{'#N/A' if at == 200 else at / 10},{each}" for at, each in enumerate(COUNTS)]
    (path := tmp_path / "curve.csv").write_text("\n".join(["time,counts", *rows]))
    assert read_curve_file(path, CurveOptions()).curve.band_counts.ravel().tolist() == list(COUNTS)


def test_a_detector_without_any_data_is_named(tmp_path):
    read_text(tmp_path, "time,a,b", TIME_S, COUNTS, [np.nan] * 500)
    with pytest.warns(InputWarning, match="every bin of b is empty"):
        read_instrument([tmp_path / "curve.csv"], CurveOptions())
