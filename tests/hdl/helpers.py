import shutil

from hdl_tb.toolchain import PACKAGED_RTL


def changed_rtl(tmp_path, name, old, new):
    rtl = shutil.copytree(PACKAGED_RTL, tmp_path / "my rtl")
    text = (rtl / name).read_text()
    assert old in text
    (rtl / name).write_text(text.replace(old, new))
    return rtl
