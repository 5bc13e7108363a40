import csv
import json

import numpy as np
import pytest
from sgp4.api import Satrec
from sgp4.exporter import export_omm

from groundsim.core.errors import InputError, InputWarning
from groundsim.core.timescale import parse_utc
from groundsim.formats.orbit_files import read_orbits
from groundsim.orbits.motion import galileo_slot
from tests.conftest import ROOT
from tests.helpers import world

CASES = ROOT / "tests/cases"
LINES = (CASES / "history.tle").read_text().splitlines()
OMM = export_omm(Satrec.twoline2rv(*LINES[:2]), "GSAT0101 (PRN E11)")
EPOCH = "2023-02-20T00:00:00Z"


def position(orbit, utc=EPOCH):
    return orbit.state(np.array([parse_utc(utc) / 1e6]))[0][0]


def write_csv(path, messages):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, messages[0])
        writer.writeheader()
        writer.writerows(messages)


def write_sheet(path, messages):
    """As a spreadsheet with decimal commas saves it."""
    filled = [
        each | {"EPHEMERIS_TYPE": 0.0, "NORAD_CAT_ID": float(each["NORAD_CAT_ID"])}
        for each in messages
    ]
    rows = (
        ";".join(
            str(v).replace(".", ",") if isinstance(v, float) else str(v) for v in each.values()
        )
        for each in filled
    )
    path.write_text("\n".join(["sep=;", "Galileo, from CelesTrak;;", ";".join(filled[0]), *rows]))


def write_json(path, messages):
    path.write_text(json.dumps(messages))


def write_xml(path, messages):
    fields = ("".join(f"<{key}>{each[key]}</{key}>" for key in each) for each in messages)
    body = "".join(f"<omm><body><segment>{each}</segment></body></omm>" for each in fields)
    path.write_text(f'<?xml version="1.0"?>\n<ndm xmlns="urn:ccsds:schema:ndmxml">{body}</ndm>')


def write_kvn(path, messages):
    path.write_text("".join(f"{key} = {each[key]}\n" for each in messages for key in each))


@pytest.mark.parametrize("write", [write_csv, write_sheet, write_json, write_xml, write_kvn])
@pytest.mark.parametrize("epoch", [OMM["EPOCH"], "2023-02-19T12:00:00Z", "2023-050T12:00:00"])
def test_an_omm_gives_the_orbit_of_its_two_lines(tmp_path, write, epoch):
    other = {"OBJECT_NAME": "NEW", "NORAD_CAT_ID": 799_500_001}
    write(tmp_path / "omm", [OMM | {"EPOCH": epoch}, OMM | other])
    (tmp_path / "tle").write_text("\n".join(LINES[:2]))
    orbits, expected = read_orbits(tmp_path / "omm"), read_orbits(tmp_path / "tle")["37846"]
    assert list(orbits) == ["E11", "NEW"]
    for orbit in orbits.values():
        assert position(orbit) == pytest.approx(position(expected), abs=1e-3)


def test_a_six_digit_number_in_celestraks_columns():
    orbit = read_orbits(CASES / "omm.csv")["TEST-1"]
    assert np.linalg.norm(position(orbit, "2027-03-04")) == pytest.approx(29_600, abs=20)


@pytest.mark.parametrize(
    "change",
    [
        {"MEAN_ELEMENT_THEORY": "SGP4-XP"},
        {"EPHEMERIS_TYPE": 4},
        {"REF_FRAME": "EME2000"},
        {"TIME_SYSTEM": "TAI"},
        {"MEAN_MOTION": ""},
        {"INCLINATION": "nan"},
        {"ECCENTRICITY": 1},
    ],
)
def test_an_omm_that_sgp4_would_misread_is_refused(tmp_path, change):
    write_csv(tmp_path / "omm.csv", [OMM, OMM | change])
    with pytest.raises(InputError, match=rf"omm\.csv, line 3: {next(iter(change))} is"):
        read_orbits(tmp_path / "omm.csv")


@pytest.mark.parametrize(("epoch", "first_line"), [(EPOCH, 0), ("2023-05-25T00:00:00Z", 2)])
def test_the_set_nearest_to_the_epoch_is_flown(epoch, first_line):
    settings = f"constellation.orbits={CASES}/history.tle", "constellation.equipped=all"
    (satellite,) = world(*settings, f"epoch={epoch}").fleet.satellites
    assert satellite.orbit.source == tuple(LINES[first_line : first_line + 2])


@pytest.fixture
def fleet_of(tmp_path):
    """The further spacecraft, by name and catalogue number, from a file of similar titles."""
    titles = ["LONG CONSTELLATION 1", "LONG CONSTELLATION 2", "STARLINK-1001", "STARLINK-1002"]
    messages = [OMM | {"OBJECT_NAME": each, "NORAD_CAT_ID": n} for n, each in enumerate(titles, 71)]
    write_json(tmp_path / "omm.json", messages)

    def fleet(keys):
        craft = f"spacecraft=[{{orbits='{tmp_path}/omm.json', {keys}}}]"
        further = world(craft, f"epoch={EPOCH}").fleet.satellites[12:]
        return {each.name: each.orbit.number for each in further}

    return fleet


def test_names_that_would_be_cut_alike_end_in_their_numbers(fleet_of):
    assert list(fleet_of("equipped='all'")) == [
        "LONG-CONSTELL-71",
        "LONG-CONSTELL-72",
        "STARLINK-1001",
        "STARLINK-1002",
    ]
    assert list(fleet_of("name='extra-'").values()) == ["71", "72", "73", "74"]


def test_a_satellite_is_chosen_by_title_or_number_but_not_by_an_ambiguous_name(fleet_of):
    assert list(fleet_of("equipped=['Long Constellation 2', '73']").values()) == ["72", "73"]
    with pytest.raises(InputError, match="could be any of LONG-CONSTELL-71, LONG-CONSTELL-72"):
        fleet_of("equipped=['LONG-CONSTELLATI']")


def sp3_in(frame, path):
    """A nominal slot's GCRS positions, under any label."""
    lines = [f"#dP2023  2 19 23  0  0.00000000      24 ORBIT {frame:5} FIT TEST"]
    for step in range(24):
        day, minutes = divmod(23 * 60 + 5 * step, 1440)
        lines.append(f"*  2023  2 {19 + day} {minutes // 60:2} {minutes % 60:2} 18.00000000")
        utc = f"2023-02-{19 + day}T{minutes // 60:02}:{minutes % 60:02}"
        lines.append("PE01" + "".join(f"{km:14.6f}" for km in position(galileo_slot(0, 0), utc)))
    path.write_text("\n".join(lines))
    return position(read_orbits(path)["E01"])


@pytest.mark.filterwarnings("error::groundsim.core.errors.InputWarning")
def test_the_frame_of_an_sp3_file_is_obeyed(tmp_path):
    path, inertial = tmp_path / "a.sp3", position(galileo_slot(0, 0))
    for frame in ("GCRF", " GCRF", "J2000", "EME2K"):
        assert sp3_in(frame, path) == pytest.approx(inertial, abs=1e-3)
    fixed = sp3_in("IGb14", path)
    assert np.linalg.norm(fixed - inertial) > 10_000
    with pytest.warns(InputWarning, match="'UNDEF' is unknown"):
        assert sp3_in("UNDEF", path) == pytest.approx(fixed)
    with pytest.raises(InputError, match="line 1: the frame 'TOD'"):
        sp3_in("TOD", path)


@pytest.mark.parametrize("stray", ["O", " ", "\N{SUPERSCRIPT THREE}"])
def test_a_stray_character_for_a_zero_is_refused_though_the_checksum_holds(tmp_path, stray):
    path = tmp_path / "typed.tle"
    for row, column in ((0, 27), (1, 14), (1, 23), (1, 31), (1, 39), (1, 49), (1, 61)):
        lines = LINES[:2]
        assert lines[row][column] == "0"
        lines[row] = lines[row][:column] + stray + lines[row][column + 1 :]
        path.write_text("\n".join(lines), encoding="utf-8")
        with pytest.raises(InputError, match=f"line {row + 1}: .* damaged"):
            read_orbits(path)


@pytest.mark.parametrize("epoch", [f"{10**30} 3 4 0 0 0", "2027 3 4 0 0 nan", "2027 3 4 0 0 1e99"])
def test_an_impossible_epoch_of_a_precise_orbit_is_refused(tmp_path, epoch):
    header = "#dP2027  3  4  0  0  0.00000000      12 ORBIT IGS20 FIT  ANY"
    (path := tmp_path / "odd.sp3").write_text(f"{header}\n*  {epoch}\n")
    with pytest.raises(InputError, match="line 2: not a valid SP3 record"):
        read_orbits(path)
