"""`grbnet leon3`."""

import tempfile
from pathlib import Path

from groundsim.core.paths import Paths, path_list
from groundsim.core.progress import Progress, silent
from groundsim.core.result_folder import claimed
from groundsim.formats.results import Json
from groundsim.hil.processor.leon3 import EXAMPLE
from groundsim.hil.processor.recording import RECORDING
from groundsim.scenario.model import Scenario
from groundsim.studies.common.publishing import publish
from groundsim.studies.leon3.study import compare


def leon3(
    scenario: Scenario,
    out: str | Path,
    *,
    sources: Paths | None = None,
    progress: Progress = silent,
) -> Json:
    """Run a C trigger on this machine and on a LEON3 in QEMU, and check it against `[leon3]`.

    `sources` are its `.c` files, by default the example.
    """
    paths = path_list(sources) if sources else [EXAMPLE]
    files = ("scenario.toml", "results.xml", "leon3.elf", RECORDING)
    with claimed(out, "leon3", files) as folder, tempfile.TemporaryDirectory() as scratch:
        return publish(compare(scenario, paths, Path(scratch), folder.rescue, progress), folder)
