import pytest

from hdl_tb import definitions
from hdl_tb.runner import BENCHES, BenchError, run_bench
from hdl_tb.toolchain import rtl_folder
from tests.conftest import ROOT

OUT = ROOT / "build" / "benches"


@pytest.mark.parametrize("bench", BENCHES)
def test_bench(bench):
    assert run_bench(bench, OUT) > 0


@pytest.mark.parametrize("plates", [1, 5])
def test_other_numbers_of_plates(plates):
    assert run_bench("readout", OUT, plates=plates, only="sky_simulator") == 1


def test_every_module_has_a_bench():
    assert {path.stem for path in rtl_folder().glob("*.sv")} == {
        f"grb_{bench}" for bench in BENCHES
    }


def test_the_generated_definitions_have_not_drifted():
    assert definitions.PATH.read_text() == definitions.generate(), (
        "run `python -m hdl_tb.definitions`"
    )


@pytest.mark.parametrize(
    ("only", "message"),
    [
        ("failing", "failed: failing"),
        ("nothing", "no test ran|without writing"),
        ("skipping", "no test ran"),
    ],
)
def test_a_failed_empty_or_skipped_run_is_not_green(tmp_path, monkeypatch, only, message):
    bench = (
        "import cocotb, pytest\n"
        "@cocotb.test()\nasync def failing(dut): assert False\n"
        "@cocotb.test()\nasync def skipping(dut): pytest.skip()\n"
    )
    (tmp_path / "hollow_bench.py").write_text(bench)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(BenchError, match=message):
        run_bench("crc16", tmp_path, only=only, module="hollow_bench")
