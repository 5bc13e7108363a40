import pytest

from hdl_tb import definitions
from hdl_tb.runner import BENCHES, run_bench
from hdl_tb.toolchain import rtl_folder
from tests.conftest import ROOT

OUT = ROOT / "build" / "benches"


@pytest.mark.parametrize(
    "bench", [pytest.param(each, marks=[pytest.mark.slow] * (each != "crc16")) for each in BENCHES]
)
def test_bench(bench):
    assert run_bench(bench, OUT) > 0


@pytest.mark.parametrize("plates", [1, 5])
@pytest.mark.slow
def test_other_numbers_of_plates(plates):
    assert run_bench("readout", OUT, plates=plates, only="sky_simulator|real_pulses") > 0


def test_every_module_has_a_bench():
    assert {path.stem for path in rtl_folder().glob("*.sv")} == {
        f"grb_{bench}" for bench in BENCHES
    }


def test_the_generated_definitions_have_not_drifted():
    assert definitions.PATH.read_text() == definitions.generate(), (
        "run `python -m hdl_tb.definitions`"
    )
