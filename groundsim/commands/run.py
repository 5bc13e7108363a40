"""`grbnet run`, and the same without files."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from pathlib import Path

from groundsim.commands.publishing import publish
from groundsim.core.cores import checked_workers
from groundsim.core.errors import InputError
from groundsim.core.progress import Progress, silent
from groundsim.emulator.world import World
from groundsim.formats.results import Json, check_destination
from groundsim.hil.feed import Feed
from groundsim.hil.serving import Address
from groundsim.localize.event import Event
from groundsim.scenario.loading import load_scenario
from groundsim.scenario.model import Scenario
from groundsim.studies import run as study
from groundsim.studies.processors import attached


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


def emulate(
    scenario: Scenario | None = None, *, workers: int | None = None, progress: Progress = silent
) -> Run:
    """Run a scenario, by default the built-in one, from the sky to positions.

    Nothing is written. A long run uses `workers` processes, by default one for each core.
    """
    return Run(study.emulate(_world(scenario), progress, workers=checked_workers(workers)))


def run(
    scenario: Scenario,
    out: str | Path,
    *,
    processor: str | Path | None = None,
    feed: Address | None = None,
    on_feed: Callable[[str], None] = lambda url: None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Json:
    """Run a scenario and write its results to the folder `out`.

    Returns what `summary.json` holds. `processor` is the pyserial device or URL of one satellite's
    flight computer, or a recording of one. `feed` is a loopback port (0 for any) or `HOST:PORT`
    on which the packets are served, and `on_feed` gets its URL.
    """
    check_destination(Path(out))
    world, processes = _world(scenario), checked_workers(workers)
    with nullcontext() if feed is None else closing(Feed(feed, world.scenario.feed)) as served:
        if served:
            on_feed(served.url)
        with attached(processor, world.scenario, Path(out) / "interrupted") as session:
            finished = Run(study.emulate(world, progress, None, session, served, processes))
        progress("Writing", 0.0)
        summary = finished.write(out)
        progress("Writing", 1.0)
        if served:
            served.finish(progress)
    return summary


def _world(scenario: Scenario | None) -> World:
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"emulate takes what load_scenario returns, not {scenario!r:.80}")
    return World(scenario or load_scenario())
