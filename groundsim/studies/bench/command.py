"""`grbnet bench`."""

import tempfile
from pathlib import Path
from typing import get_args

from groundsim.core.errors import InputError
from groundsim.core.progress import Progress, silent
from groundsim.core.result_folder import REPORT, claimed
from groundsim.formats.results import Json
from groundsim.scenario.electronics import Measurement
from groundsim.scenario.model import Scenario
from groundsim.scenario.paths import input_files
from groundsim.studies.bench import study
from groundsim.studies.bench.page import write_bench_page
from groundsim.studies.bench.rigs import AdapterRig, BoardRig, Rig
from groundsim.studies.common.boards import reporting_tools
from groundsim.studies.common.publishing import publish

_TABLES = (f"{each}.csv" for each in (*get_args(Measurement), "recorded"))
_FILES = (REPORT, "scenario.toml", "results.xml", "build.log", "simulation.log", *_TABLES)


def bench(
    scenario: Scenario,
    out: str | Path,
    *,
    rtl: str | Path | None = None,
    top: str | None = None,
    adapter: str | Path | None = None,
    samples: str | Path | None = None,
    progress: Progress = silent,
) -> Json:
    """Judge a readout design from its pins: our own, or the one in the folder `rtl`.

    A design that does not speak our protocol also needs its `top` level and an `adapter` file.
    A file of recorded `samples` takes the place of the measurements.
    """
    with (
        claimed(out, "bench", _FILES, input_files(scenario)) as folder,
        reporting_tools(),
        tempfile.TemporaryDirectory() as scratch,
    ):
        if (top or adapter) and not (rtl and top and adapter):
            raise InputError(
                "a design of your own needs all of an RTL folder, a top level and an adapter"
            )
        if rtl and not Path(rtl).is_dir():
            raise InputError(f"{rtl}: there is no such folder")
        logs = Path(scratch) / "logs"
        progress("Building", 0.0)
        rig: Rig = (
            AdapterRig(scenario, Path(rtl), top, Path(adapter), logs)
            if rtl and top and adapter
            else BoardRig(scenario, Path(rtl) if rtl else None)
        )
        progress("Building", 1.0)
        if samples:
            result = study.play_recorded(scenario, rig, Path(samples), logs, progress)
        else:
            result = study.measure(scenario, rig, logs, progress)
        return publish(result, folder, lambda path: write_bench_page(path, result))
