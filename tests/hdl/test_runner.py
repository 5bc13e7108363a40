import shutil

import pytest

from hdl_tb import test_plan
from hdl_tb.runner import run_bench
from hdl_tb.simulation import BenchError, BuildError
from tests.hdl.helpers import changed_rtl

SIMULATORS = [
    "verilator",
    pytest.param(
        "icarus", marks=pytest.mark.skipif(not shutil.which("iverilog"), reason="no Icarus")
    ),
]
QUICKEST = "icarus" if shutil.which("iverilog") else "verilator"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "benches"


@pytest.mark.parametrize(
    ("only", "message"),
    [
        ("failing", "failed: failing"),
        ("nothing", "no test ran|without writing"),
        ("skipping", "no test ran"),
    ],
)
@pytest.mark.slow
def test_a_failed_empty_or_skipped_run_is_not_green(tmp_path, out, monkeypatch, only, message):
    bench = (
        "import cocotb, pytest\n"
        "@cocotb.test()\nasync def failing(dut): assert False\n"
        "@cocotb.test()\nasync def skipping(dut): pytest.skip()\n"
    )
    (tmp_path / "hollow_bench.py").write_text(bench)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(BenchError, match=message):
        run_bench("crc16", out, simulator=QUICKEST, only=only, module="hollow_bench")


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.slow
def test_a_failed_assertion_in_the_rtl_fails_the_bench(tmp_path, out, simulator):
    assertion = 'always @(posedge clk_i) if (!rst_i) assert (count_o !== 3) else $error("mine");'
    rtl = changed_rtl(tmp_path, "grb_counter.sv", "`ifdef FORMAL", f"{assertion}\n`ifdef FORMAL")
    with pytest.raises(BenchError, match=r"an assertion in the RTL failed.*mine"):
        run_bench("counter", out, simulator=simulator, rtl=rtl)


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.slow
def test_a_build_error_is_shown_with_its_file_and_line(tmp_path, out, simulator):
    rtl = changed_rtl(tmp_path, "grb_crc16.sv", "assign top ", "assign assign top ")
    with pytest.raises(BuildError, match=rf"{rtl}/grb_crc16.sv:9"):
        run_bench("crc16", out, simulator=simulator, rtl=rtl)


@pytest.mark.slow
def test_a_design_that_never_replies_runs_into_the_time_limit(tmp_path, out):
    rtl = changed_rtl(
        tmp_path, "grb_sender.sv", "else if (reply_valid_i && !valid_o)", "else if (1'b0)"
    )
    with pytest.raises(BenchError, match="SimTimeoutError"):
        run_bench("readout", out, plates=1, only="corrupt", simulator=QUICKEST, rtl=rtl)


@pytest.mark.slow
def test_a_bench_in_which_no_time_passes_is_stopped(tmp_path, out, monkeypatch):
    bench = "import cocotb\n@cocotb.test()\nasync def spinning(dut):\n    while True: pass\n"
    (tmp_path / "spinning_bench.py").write_text(bench)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(BenchError, match="stopped after 2 s"):
        run_bench("crc16", out, simulator=QUICKEST, module="spinning_bench", timeout_s=2)


def test_a_point_that_no_bench_saw_stays_uncovered(tmp_path):
    for point in test_plan.POINTS:
        test_plan.cover(point, point != "veto.window", tmp_path / "verilator" / "any")
    assert test_plan.uncovered(tmp_path) == ["veto.window"]
