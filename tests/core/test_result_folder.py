import errno
import itertools
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from groundsim.core.errors import InputError, RefusalError
from groundsim.core.result_folder import claimed, claimed_file
from tests.helpers import sets
from tests.released import STORED

NAMES = ("summary.json", "results.xml", "scenario.toml", "events/*/notice.json")
BRIEF = sets("duration_s=4", "burst=[]", "constellation.equipped=['A1', 'B3']")


def contents(folder, pattern="[!.]*"):
    files = (path for path in folder.rglob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def publish(out, files, fault=None, command="run", meanwhile=lambda: None):
    with claimed(out, command, NAMES) as folder, folder.staging() as stage:
        for name, text in files.items():
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).write_bytes(text)
        meanwhile()
        if fault:
            raise fault


def test_new_results_replace_the_old_and_spare_the_users_files(tmp_path):
    publish(tmp_path, {"summary.json": b"1", "events/a/notice.json": b"1", "events/b/x": b"1"})
    mine = {"notes.txt": b"mine", "events/a/notes.txt": b"mine"}
    for name, text in mine.items():
        (tmp_path / name).write_bytes(text)
    publish(tmp_path, new := {"summary.json": b"2", "events/c/notice.json": b"2"})
    assert contents(tmp_path) == mine | new
    assert not (tmp_path / "events/b").exists()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("scenario.toml", "changed after"),
        ("stale.csv", "changed after"),
        ("results.xml", "did not write"),
        ("summary.json.previous", "changed after"),
    ],
)
def test_a_file_that_is_not_ours_stops_the_command_before_its_work(tmp_path, name, cause):
    publish(tmp_path, {"summary.json": b"1", "scenario.toml": b"1", "stale.csv": b"1"})
    (tmp_path / name).write_bytes(b"2")
    before = contents(tmp_path, "*")
    with pytest.raises(RefusalError, match=f"{name}: .*{cause}.*another --out"):
        publish(tmp_path, {}, AssertionError("the work began"))
    assert contents(tmp_path, "*") == before


def test_a_file_that_appears_during_the_work_costs_neither_it_nor_the_result(tmp_path):
    def edit():
        (tmp_path / "scenario.toml").write_bytes(b"mine")

    with pytest.raises(InputError, match=r"results are in .*unpublished"):
        publish(tmp_path, {"scenario.toml": b"ours"}, meanwhile=edit)
    assert contents(tmp_path) == {"scenario.toml": b"mine", "unpublished/scenario.toml": b"ours"}


def test_a_folder_belongs_to_one_command_while_it_holds_its_work(tmp_path):
    publish(tmp_path / "done", {"summary.json": b"1"}, command="tune")
    with pytest.raises(KeyboardInterrupt), claimed(tmp_path / "begun", "tune"):
        (tmp_path / "begun/.checkpoints").mkdir()
        raise KeyboardInterrupt
    for out in ("done", "begun"):
        with pytest.raises(RefusalError, match="grbnet tune"):
            publish(tmp_path / out, {}, command="budget")
    (tmp_path / "done/summary.json").unlink()
    publish(tmp_path / "done", {"summary.json": b"2"}, command="budget")
    assert contents(tmp_path) == {"done/summary.json": b"2"}


def test_a_second_command_is_refused_in_this_process_and_in_another(tmp_path):
    script = (
        "import sys; from groundsim.core.result_folder import claimed\n"
        "with claimed(sys.argv[1], 'run'): pass"
    )
    with claimed(tmp_path, "run"):
        with pytest.raises(RefusalError, match="another grbnet command"):
            publish(tmp_path, {})
        other = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True)
    assert b"another grbnet command" in other.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", [InputError("bad"), OSError(errno.ENOSPC, "No space left")])
def test_a_failure_withdraws_the_verdicts_and_loses_nothing(tmp_path, fault):
    publish(tmp_path / "old", {"summary.json": b"1", "results.xml": b"1", "a": b"1"})
    for out in ("old", "old", "new/deep"):
        with pytest.raises(InputError):
            publish(tmp_path / out, {"summary.json": b"2", "a": b"2"}, fault)
    assert set(contents(tmp_path / "old")) == {"summary.json.previous", "results.xml.previous", "a"}
    assert not (tmp_path / "new").exists()
    publish(tmp_path / "old", {"summary.json": b"3"})
    assert contents(tmp_path) == {"old/summary.json": b"3"}


def test_ctrl_c_leaves_the_earlier_result_whole(tmp_path):
    publish(tmp_path, old := {"summary.json": b"1", "a": b"1"})
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, {"summary.json": b"2", "a": b"2"}, KeyboardInterrupt())
    assert contents(tmp_path) == old


def test_after_a_crash_at_any_step_a_summary_means_a_whole_result(tmp_path):
    old, new = {"summary.json": b"1", "a": b"1", "b": b"1"}, {"summary.json": b"2", "a": b"2"}
    for step in itertools.count():
        publish(out := tmp_path / str(step), old)
        if not (child := os.fork()):
            left = itertools.count(step, -1)

            def crash(event, _, left=left):
                if event in ("os.rename", "os.remove") and not next(left):
                    os._exit(1)

            sys.addaudithook(crash)
            try:
                publish(out, new)
            finally:
                os._exit(0)
        crashed = os.waitpid(child, 0)[1]
        shutil.rmtree(out / ".grbnet-unfinished", ignore_errors=True)
        assert not (out / "summary.json").exists() or contents(out) in (old, new)
        publish(out, new)
        assert contents(out) == new
        if not crashed:
            break
    assert step > 6


def test_a_manifest_cannot_point_out_of_its_folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "mine").write_text("mine")
    (tmp_path / "out/.grbnet-files.json").write_text(json.dumps({"run": ["../mine"]}))
    with pytest.raises(RefusalError):
        publish(tmp_path / "out", {})
    assert (tmp_path / "mine").exists()


def test_a_single_file_is_replaced_only_while_it_is_ours(tmp_path):
    def write(text):
        with claimed_file(tmp_path / "a.csv") as scratch:
            scratch.write_text(text)

    write("1")
    write("2")
    (tmp_path / "a.csv").write_text("mine")
    with pytest.raises(RefusalError, match="changed after"):
        write("3")
    assert contents(tmp_path) == {"a.csv": b"mine"}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("run", each) for each in ("scenario.toml", "summary.json", "report.html")),
        ("run", "contacts.ion"),
        ("run", "telemetry/redu.ccsds"),
        ("hil", "board_bins.csv"),
        ("tune", "best.toml"),
        ("budget", "links.csv"),
        ("survey", "orbit.fits"),
        ("response", "area.csv"),
        ("bench", "noise.csv"),
        ("leon3", "results.xml"),
    ],
)
def test_no_command_replaces_a_users_file(grbnet, tmp_path, command, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    call = grbnet(command, "--out", tmp_path)
    call.refused(name, "did not write")
    assert (len(call.err.splitlines()), contents(tmp_path, "*")) == (1, {name: b"mine"})


def test_no_command_replaces_a_users_single_file(grbnet, tmp_path):
    (mine := tmp_path / "mine.png").write_text("mine")
    grbnet("dictionary", "--out", mine).refused("did not write")
    grbnet("decode", STORED / "packets.ccsds", "--csv", mine).refused("did not write")
    grbnet("trigger", STORED / "A1.csv", "--plot", mine).refused("did not write")
    assert mine.read_text() == "mine"


def test_a_run_repeats_in_its_folder_and_shares_it_with_no_other_command(grbnet, tmp_path):
    out = ("--out", tmp_path)
    assert grbnet("run", *out, *BRIEF).status == 0
    assert grbnet("run", tmp_path / "scenario.toml", *out).status == 0
    before = contents(tmp_path, "*")
    grbnet("ground", tmp_path / "telemetry", *out).refused("grbnet run")
    plan = f"--set=network.contact_plan={tmp_path / 'contacts.ion'}"
    grbnet("run", *out, *BRIEF, plan).refused("contacts.ion", "replace this input")
    assert contents(tmp_path, "*") == before
    grbnet("run", *out, "--set=no_such_key=1").refused("unknown key")
    assert not (tmp_path / "summary.json").exists()


@pytest.mark.parametrize("copy", [shutil.copy2, shutil.copyfile], ids=["dates", "no dates"])
def test_a_released_folder_is_ours_unless_it_was_edited(grbnet, second_release, tmp_path, copy):
    same, edited = (
        Path(shutil.copytree(second_release / "run", tmp_path / name, copy_function=copy))
        for name in ("same", "edited")
    )
    time.sleep(0.2)
    assert grbnet("run", "--out", same, *BRIEF).status == 0
    assert not (same / "events").exists()
    with (edited / "scenario.toml").open("a") as file:
        file.write("# mine\n")
    grbnet("run", edited / "scenario.toml", "--out", edited).refused("scenario.toml", "changed")
