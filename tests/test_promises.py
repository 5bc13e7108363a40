"""Programs written for the first release keep working, and its files keep opening.

The JSON keys of `tune`, `budget`, `survey`, `hil` and `trigger` are checked where those are run.
"""

import hashlib
import inspect
import json

import numpy as np
import pytest
import typer

from flightsw.packets import codec, layouts
from flightsw.packets.scanner import scan
from groundsim import api
from groundsim.cli.main import app
from groundsim.core.vectors import from_radec, separation_deg
from groundsim.formats.observation import ObservationFile
from groundsim.formats.toml_model import section_of
from tests.released import STORED, assert_released_keys, released

RELEASED = released()


def assert_released_position(result, name, joint):
    """Timing gives the released map. `joint` need only agree with its own, within the errors.

    The release trusted the rates of plates that were dead for most of the burst.
    """
    (event,), keys = result["events"], ("ra_deg", "dec_deg", "radius68_deg")
    timing = [event["timing"][key] for key in keys]
    assert timing == pytest.approx(RELEASED["timing_positions"][name], abs=1e-3)
    moved_deg = separation_deg(
        from_radec(event["ra_deg"], event["dec_deg"]), from_radec(*joint[:2])
    )
    assert moved_deg < 3 * joint[2]
    assert event["radius68_deg"] == pytest.approx(joint[2], rel=0.2)


@pytest.mark.parametrize("name", RELEASED["api"])
def test_released_names_keep_their_arguments_and_defaults(name):
    assert name in api.__all__
    if (then := RELEASED["api"][name]) is None:
        assert inspect.isclass(getattr(api, name))
        return
    now = {}
    for each in inspect.signature(getattr(api, name)).parameters.values():
        plain = each.default is not each.empty and not callable(each.default)
        now[f"{each.kind.name} {each.name}" + f"={each.default!r}" * plain] = each
    assert [each for each in now if each in then] == then
    for added in (now[each] for each in now if each not in then):
        assert (added.kind, added.default is added.empty) == (added.KEYWORD_ONLY, False)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_released_commands_keep_their_options(name):
    parameters = typer.main.get_command(app).commands[name].params
    now = {option for each in parameters for option in each.opts + each.secondary_opts}
    assert set(RELEASED["commands"][name]) <= now


@pytest.mark.parametrize(
    ("model", "listed"), [(api.Scenario, "scenario_keys"), (ObservationFile, "observation_keys")]
)
def test_released_keys_of_input_files_remain(model, listed):
    for key in RELEASED[listed]:
        section = model
        for part in key.split("."):
            section = section_of(section.model_fields[part].annotation)


def test_a_released_plug_in_gets_a_column_for_each_plate(tmp_path):
    (tmp_path / "first_release.py").write_text(
        "class Loudest:\n"
        "    default_threshold = 9.0\n"
        "    def __init__(self, setup):\n"
        "        assert (setup.bin_s, setup.bins(0.03)) == (0.003, 10)\n"
        "        self.plates = len(setup.plates)\n"
        "    def score(self, counts, expected, uncertainty):\n"
        "        shape = (len(counts), self.plates)\n"
        "        assert counts.shape == expected.shape == uncertainty.shape == shape\n"
        "        return ((counts - expected) / (expected + 1) ** 0.5).max(axis=1), 1\n"
    )
    settings = [f"trigger.algorithm={tmp_path}/first_release.py:Loudest", "trigger.threshold=9"]
    run = api.emulate(api.load_scenario(STORED / "scenario.toml", settings=settings))
    assert run.events[0].localized


@pytest.mark.parametrize("name", RELEASED["runs"])
def test_a_released_scenario_gives_the_same_packets_and_position(name, tmp_path):
    then, result = RELEASED["runs"][name], api.run(api.load_scenario(STORED / name), tmp_path)
    # The other packets hold floats, whose last bit may depend on the processor.
    digest = hashlib.sha256()
    for path in sorted((tmp_path / "telemetry").iterdir()):
        for each in scan([path.read_bytes()]):
            if codec.kind_of(each.data) is layouts.CURVE:
                as_format_1 = each.data[:-3] + b"\x01"
                digest.update(as_format_1 + codec.crc16(as_format_1).to_bytes(2))
    assert digest.hexdigest() == then["curve_packets_sha256"]
    assert result["telemetry_bytes"] == then["telemetry_bytes"]
    assert_released_position(result, name, then["position"])
    assert result["events"][0]["first_notice_s"] == then["first_notice_s"]
    if name == "builtin.toml":
        assert_released_keys("run", result)
        assert [each for each in RELEASED["run_files"] if not (tmp_path / each).is_file()] == []


def test_released_packets_open_whole(tmp_path):
    expected = json.loads((STORED / "expected.json").read_text())
    decoded = api.decode([STORED / "packets.ccsds"])
    assert (decoded["by_kind"], decoded["skipped_bytes"]) == (expected["by_kind"], 0)
    assert_released_keys("decode", decoded)
    result = api.ground([STORED / "packets.ccsds"], tmp_path)
    assert_released_position(result, "packets.ccsds", RELEASED["positions"]["packets.ccsds"])
    assert_released_keys("ground", result)
    written = np.loadtxt(next(tmp_path.rglob("A1.csv")), delimiter=",", skiprows=1)
    assert written[:, 1:].sum(axis=0).tolist() == expected["counts_of_A1"]


@pytest.mark.filterwarnings("ignore::groundsim.core.errors.InputWarning")
def test_a_released_observation_gives_the_same_position(tmp_path):
    result = api.localize([STORED / "observation.toml"], tmp_path)
    assert_released_position(result, "observation.toml", RELEASED["positions"]["observation.toml"])
    assert_released_keys("localize", result)


def test_released_results_are_replaced_and_other_files_spared(tmp_path):
    (tmp_path / "events/old").mkdir(parents=True)
    for name in ("events/old/notice.json", "notes.txt"):
        (tmp_path / name).write_text("kept")
    (tmp_path / ".grbnet-files.json").write_text('{"ground": ["events/old/notice.json"]}')
    assert api.ground(STORED / "packets.ccsds", tmp_path)["format"] == 1
    assert not (tmp_path / "events/old").exists()
    assert (tmp_path / "notes.txt").read_text() == "kept"
