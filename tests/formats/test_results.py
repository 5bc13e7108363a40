import errno

import pytest

from groundsim.core.errors import InputError
from groundsim.formats.results import check_destination, file_names, staged, write_csv


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_text()
        for path in folder.rglob("[!.]*")
        if path.is_file()
    }


def publish(out, files, fault=None):
    with staged(out, "run") as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)
        if fault:
            raise fault


def test_new_results_replace_the_old_and_spare_the_users_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    publish(tmp_path, {"summary.json": "1", "events/a": "1"})
    publish(tmp_path, {"summary.json": "2", "events/b": "2"})
    assert contents(tmp_path) == {"notes.txt": "mine", "summary.json": "2", "events/b": "2"}


@pytest.mark.parametrize(
    ("fault", "seen"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "No space left"), InputError),
    ],
)
def test_an_interrupt_or_a_full_disk_leaves_the_old_results_whole(tmp_path, fault, seen):
    publish(tmp_path / "old", {"summary.json": "1", "a": "1"})
    for out in ("old", "new"):
        with pytest.raises(seen):
            publish(tmp_path / out, {"summary.json": "2", "a": "2"}, fault)
    assert contents(tmp_path) == {"old/summary.json": "1", "old/a": "1"}
    assert not (tmp_path / "new").exists()


def test_results_do_not_replace_their_own_input(tmp_path):
    with pytest.raises(InputError, match="replace the input"):
        check_destination(tmp_path, [tmp_path / "scenario.toml"])


def test_names_never_become_paths_or_formulas(tmp_path):
    assert file_names(["../../x", "X", "x", "", "/etc/passwd"]) == [
        "x",
        "X-2",
        "x-3",
        "unnamed",
        "etc_passwd",
    ]
    write_csv(tmp_path / "a.csv", [{"name": "=1+1", "value": -1}])
    assert (tmp_path / "a.csv").read_text() == "name,value\n'=1+1,-1\n"
