from groundsim.formats.results import file_names, write_csv


def test_names_never_become_paths_or_formulas(tmp_path):
    names = file_names(["../../x", "X", "x", "", "/etc/passwd"])
    assert names == ["x", "X-2", "x-3", "unnamed", "etc_passwd"]
    write_csv(tmp_path / "a.csv", [{"name": "=1+1", "value": -1, "never": None}])
    assert (tmp_path / "a.csv").read_text() == "name,value,never\n'=1+1,-1,\n"
