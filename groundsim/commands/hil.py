"""`grbnet hil`."""

from pathlib import Path
from typing import TYPE_CHECKING

from groundsim.commands.publishing import publish
from groundsim.core.errors import InputError
from groundsim.core.progress import Progress, silent
from groundsim.formats.results import Json, check_destination
from groundsim.scenario.model import Scenario
from groundsim.studies import hil as study
from groundsim.studies.processors import attached
from groundsim.studies.run import RunResult

if TYPE_CHECKING:
    from groundsim.report.page import Section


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
    if sum(each is not None for each in (port, rtl, replay)) > 1:
        raise InputError("give only one of a port, an RTL folder and a recording")
    check_destination(Path(out))
    drawn: list[tuple[RunResult, list[Section]]] = []

    def draw(run: RunResult) -> None:
        # The report's libraries load while the board plays.
        from groundsim.report.run_page import run_sections

        drawn.append((run, [each.rendered() for each in run_sections(run)]))

    rescue = Path(out) / "interrupted"
    with attached(processor, scenario, rescue) as session:
        if replay:
            result = study.replayed(Path(replay), scenario, progress, session)
        else:
            result = study.with_board(scenario, port, rtl, rescue, progress, draw, session)
    from groundsim.report.hil_section import hil_section
    from groundsim.report.run_page import run_sections, write_run_page

    own = next((sections for run, sections in drawn if run is result.run), None)
    sections = [hil_section(result), *(own or run_sections(result.run))]
    return publish(
        result, Path(out), "hil", lambda path: write_run_page(path, result.run, sections)
    )
