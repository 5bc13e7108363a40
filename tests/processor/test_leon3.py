import shutil

import pytest

from groundsim import api
from groundsim.hil.processor.leon3 import EXAMPLE
from tests.helpers import sets
from tests.processor.helpers import FEW, library, noisy, packets, source

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ["qemu-system-sparc", "sparc64-linux-gnu-gcc"])),
    reason="QEMU and the SPARC compiler are not both installed",
)
BRIGHT = sets("duration_s=20", "burst.peak_flux=30")


def on_sparc(statement):
    return f"\n#ifdef __sparc__\n{statement};\n#endif\n"


def test_the_example_decides_on_the_leon3_as_on_the_host(grbnet, tmp_path):
    call = grbnet("leon3", "--out", tmp_path, "--json", *BRIGHT)
    assert call.status == 0
    assert call.json["triggers"] == call.json["host_triggers"] != []


@pytest.mark.slow
def test_known_instructions_and_stack_are_counted_and_a_limit_breaks(grbnet, tmp_path):
    def measured(statement, *settings):
        path = source(tmp_path, on_sparc(statement))
        call = grbnet("leon3", "--out", tmp_path, "--json", "--source", path, *BRIGHT, *settings)
        assert call.json["triggers"] == call.json["host_triggers"] != []
        return call.status, call.json

    idle = '__asm__ volatile(".rept {}\\nnop\\n.endr")'
    (status, less), (_, more) = measured(idle.format(1)), measured(idle.format(1001))
    for key in ("instructions_mean", "instructions_worst"):
        assert more[key] - less[key] == pytest.approx(1000, abs=3)
    load = next(each["value"] for each in more["checks"] if each["name"] == "load")
    assert load == pytest.approx(more["instructions_mean"] * 2 / 50e6 / 0.003)
    deep = "volatile char deep[30000]; deep[29999] = 1"
    broken, deeper = measured(deep, "--set=leon3.max_memory_bytes=30000")
    assert deeper["memory_bytes"]["stack"] - less["memory_bytes"]["stack"] == pytest.approx(
        30_000, abs=500
    )
    assert (status, broken) == (0, 1)


@pytest.mark.slow
def test_other_decisions_a_fault_and_a_missing_function_are_reported(grbnet, tmp_path):
    arguments = "leon3", "--out", tmp_path / "out", "--json", *BRIGHT, "--source"
    for statement, broken in (
        ("score[bin] /= 2", ["different_triggers", "different_scores"]),
        ("if (score[bin] < 4) window[bin] = 2", ["different_scores"]),
    ):
        call = grbnet(*arguments, source(tmp_path, on_sparc(statement)))
        assert call.status == 1
        assert [each["name"] for each in call.json["checks"] if not each["ok"]] == broken
    endless = source(tmp_path, on_sparc("while (self->seen == 100) {}"))
    grbnet(*arguments, endless, "--set=processor.timeout_s=3").refused("loop", "LEON3: no answer")
    unaligned = on_sparc('if (self->seen == 100) __asm__ volatile("ld [%g0 + 1], %g0")')
    grbnet(*arguments, source(tmp_path, unaligned)).refused("has halted", "interrupted")
    call = grbnet(*arguments, source(tmp_path, "score[bin] = logf(excess)"))
    call.refused("sparc64-linux-gnu-gcc failed")
    assert "logf" in call.err
    (tmp_path / "log.c").write_text("float logf(float x) { return 2 * x; }")
    own = source(tmp_path, "float logf(float); score[bin] = logf(score[bin])")
    assert grbnet(*arguments, own, "--source", tmp_path / "log.c").status == 0


@pytest.mark.slow
def test_the_example_flies_in_the_constellation_over_a_bad_line(grbnet, tmp_path):
    settings = *FEW, f"--set=trigger.algorithm={library(EXAMPLE, tmp_path)}"
    grbnet("run", "--out", tmp_path / "host", *settings)
    with api.processor(leon3=EXAMPLE) as url, noisy(url, 0.002) as line:
        result = grbnet(
            "run", "--out", tmp_path / "leon3", "--json", "--processor", line, *settings
        ).json
    assert result["processor"]["trigger_only"] and result["processor"]["retries"] > 100
    assert result["processor"]["satellite"] in result["events"][0]["triggered"]
    assert packets(tmp_path / "leon3") == packets(tmp_path / "host")
