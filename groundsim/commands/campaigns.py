"""`grbnet budget`, `tune` and `survey`: the commands that run many trials."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from groundsim.commands.publishing import publish
from groundsim.core.errors import InputError
from groundsim.core.methods import Method, checked_method
from groundsim.core.progress import Progress, silent
from groundsim.core.result_folder import REPORT, SUMMARY, ResultFolder, claimed
from groundsim.formats.results import Json, Result
from groundsim.report.budget_page import write_budget_page
from groundsim.report.survey_page import write_survey_page
from groundsim.report.sweep_page import write_sweep_page
from groundsim.report.tune_page import write_tune_page
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
from groundsim.scenario.paths import input_files
from groundsim.scenario.sweeps import sweep_points
from groundsim.studies.budget.study import BudgetStudy
from groundsim.studies.campaign import Study, campaign
from groundsim.studies.survey.study import SurveyStudy
from groundsim.studies.sweep import SweepResult, SweepStudy
from groundsim.studies.tune.study import TuneStudy

_Result = TypeVar("_Result", bound=Result)


def budget(
    scenario: Scenario,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Json:
    """Check a scenario's telemetry against `scenario.budget`, and write the results to `out`."""
    return _conduct("budget", scenario, out, workers, scheduler, progress)


def tune(
    scenario: Scenario,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Json:
    """Compare the candidates of `scenario.tune`, and write the best as `best.toml` in `out`."""
    return _conduct("tune", scenario, out, workers, scheduler, progress)


def survey(
    scenario: Scenario,
    out: str | Path,
    *,
    method: Method | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Json:
    """Map the localisation error of a scenario's constellation, and write the results to `out`."""
    if checked_method(method):
        scenario = changed(scenario, ground={"method": method})
    return _conduct("survey", scenario, out, workers, scheduler, progress)


def sweep(
    command: Literal["budget", "survey"],
    sweeps: Iterable[str],
    out: str | Path,
    *,
    path: str | Path | None = None,
    seed: int | None = None,
    settings: Iterable[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Json:
    """Run a budget or a survey for every combination of `sweeps`, each `key.path=v1,v2,...`.

    `path`, `seed` and `settings` give the scenario, as for `load_scenario`.
    """
    if command not in ("budget", "survey"):
        raise InputError(f"only budget and survey can be swept, not {command!r:.40}")
    study, write_own_page, names = _KINDS[command]

    def write_pages(page: Path, result: SweepResult[Any]) -> None:
        write_sweep_page(page, result)
        for row, own in zip(result.rows, result.results, strict=True):
            write_own_page(page.parent / row.folder / page.name, own)

    patterns = [REPORT, "sweep.csv", *(f"points/*/{each}" for each in (SUMMARY, *names))]
    with claimed(out, command, patterns) as folder:
        points = sweep_points(_listed(sweeps), path, seed, _listed(settings))
        folder.spare(each for point in points for each in input_files(point.scenario))
        return _run(SweepStudy(study, points), write_pages, folder, workers, scheduler, progress)


def _listed(texts: Iterable[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def _survey_study(scenario: Scenario) -> SurveyStudy:
    return SurveyStudy(changed(scenario, ground={"method": scenario.ground.method or "joint"}))


class _Kind(NamedTuple):
    study: Callable[[Scenario], Study[Any]]
    write_page: Callable[[Path, Any], None]
    files: tuple[str, ...]


_BUDGET_TABLES = ("checks.csv", "satellites.csv", "links.csv", "records.csv")
_SURVEY_FILES = ("moment.fits", "orbit.fits", "summary.csv", "designs.csv")
_TUNE_FILES = ("best.toml", "thresholds.csv", "efficiency.csv", "data_triggers.csv")
_KINDS = {
    "budget": _Kind(
        BudgetStudy, write_budget_page, (REPORT, "scenario.toml", "contacts.ion", *_BUDGET_TABLES)
    ),
    "survey": _Kind(_survey_study, write_survey_page, (REPORT, "scenario.toml", *_SURVEY_FILES)),
    "tune": _Kind(TuneStudy, write_tune_page, (REPORT, *_TUNE_FILES)),
}


def _conduct(
    command: str,
    scenario: Scenario,
    out: str | Path,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Json:
    study, write_page, names = _KINDS[command]
    with claimed(out, command, names, input_files(scenario)) as folder:
        return _run(study(scenario), write_page, folder, workers, scheduler, progress)


def _run(
    study: Study[_Result],
    write_page: Callable[[Path, _Result], None],
    folder: ResultFolder,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Json:
    """The checkpoints outlast the trials until the results are safely written."""
    with campaign(
        folder.path, workers=workers, scheduler=scheduler, progress=progress, inputs=study.inputs
    ) as trials:
        result = study.run(trials)
        return publish(result, folder, lambda path: write_page(path, result))
