"""`grbnet hil`."""

from pathlib import Path
from typing import TYPE_CHECKING

from groundsim.core.errors import InputError
from groundsim.core.progress import Progress, silent
from groundsim.core.result_folder import claimed
from groundsim.formats.results import Json
from groundsim.scenario.model import Scenario
from groundsim.scenario.paths import input_files
from groundsim.studies.common.processors import attached
from groundsim.studies.common.publishing import publish
from groundsim.studies.hil import study
from groundsim.studies.run.command import files_of_run
from groundsim.studies.run.study import RunResult

if TYPE_CHECKING:
    from groundsim.studies.common.page import Section


def hil(
    scenario: Scenario,
    out: str | Path,
    *,
    port: str | None = None,
    rtl: str | Path | None = None,
    replay: str | Path | None = None,
    processor: str | Path | None = None,
    progress: Progress = silent,
) -> Json:
    """Run a scenario with some of one satellite's bins from a board, and compare with the model.

    `port` is any pyserial device or URL; without one, a virtual board is built from `rtl` or our
    own RTL. `replay` takes the board's part, and the scenario, from a recording instead.
    `processor` is as for `run`.
    """
    drawn: list[tuple[RunResult, list[Section]]] = []

    def draw(run: RunResult) -> None:
        # The report's libraries load while the board plays.
        from groundsim.studies.run.page import run_sections

        drawn.append((run, [each.rendered() for each in run_sections(run)]))

    names = [*files_of_run(scenario, processor), study.RECORDING, "board_bins.csv"]
    with claimed(out, "hil", names, input_files(scenario)) as folder:
        if sum(each is not None for each in (port, rtl, replay)) > 1:
            raise InputError("give only one of a port, an RTL folder and a recording")
        with attached(processor, scenario, folder.rescue) as session:
            if replay:
                result = study.replayed(Path(replay), scenario, progress, session)
            else:
                result = study.with_board(
                    scenario, port, rtl, folder.rescue, progress, draw, session
                )
        from groundsim.studies.hil.section import hil_section
        from groundsim.studies.run.page import run_sections, write_run_page

        own = next((sections for run, sections in drawn if run is result.run), None)
        sections = [hil_section(result), *(own or run_sections(result.run))]
        failures = [] if result.ok else ["the board does not agree with the model"]
        return publish(
            result, folder, lambda path: write_run_page(path, result.run, sections, failures)
        )
