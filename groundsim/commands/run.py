"""`grbnet run`, and the same without files."""

from pathlib import Path

from groundsim.commands.publishing import publish
from groundsim.core.errors import InputError
from groundsim.core.progress import Progress, silent
from groundsim.emulator.world import World
from groundsim.formats.results import Json, check_destination
from groundsim.localize.event import Event
from groundsim.scenario.loading import load_scenario
from groundsim.scenario.model import Scenario
from groundsim.studies import run as study


class Run:
    """A finished emulation. `events` lists what the ground found, in time order.

    Each is an `Event` that also has the `observation` from which it was localised.
    """

    def __init__(self, result: study.RunResult) -> None:
        self._result = result
        self.events: list[Event] = list(result.events)

    def __repr__(self) -> str:
        return f"<Run: {self.events}>"

    def to_json(self) -> Json:
        """What `grbnet run --json` prints."""
        return self._result.to_json()

    def write(self, out: str | Path) -> Json:
        """Save what `grbnet run` does in the folder `out`, and return the summary."""
        from groundsim.report.run_page import write_run_page

        check_destination(Path(out))
        result = self._result
        return publish(result, Path(out), "run", lambda path: write_run_page(path, result))


def emulate(scenario: Scenario | None = None, *, progress: Progress = silent) -> Run:
    """Run a scenario, by default the built-in one, from the sky to positions.

    Nothing is written.
    """
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"emulate takes what load_scenario returns, not {scenario!r:.80}")
    return Run(study.emulate(World(scenario or load_scenario()), progress))


def run(scenario: Scenario, out: str | Path, *, progress: Progress = silent) -> Json:
    """Run a scenario and write its results to the folder `out`.

    Returns what `summary.json` holds.
    """
    check_destination(Path(out))
    finished = emulate(scenario, progress=progress)
    progress("Writing", 0.0)
    summary = finished.write(out)
    progress("Writing", 1.0)
    return summary
