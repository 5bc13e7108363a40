import shutil

from hdl_tb.toolchain import PACKAGED_RTL
from tests.conftest import ROOT

GRB1_RTL = ROOT / "tests/stored/format1/rtl"


def changed_rtl(tmp_path, name, old, new, original=PACKAGED_RTL):
    rtl = shutil.copytree(original, tmp_path / "my rtl")
    text = (rtl / name).read_text()
    assert old in text
    (rtl / name).write_text(text.replace(old, new))
    return rtl
