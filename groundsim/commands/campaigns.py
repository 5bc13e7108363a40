"""`grbnet budget`, `tune` and `survey`: the commands that run many trials."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, TypeVar

from groundsim.commands.publishing import publish
from groundsim.core.errors import InputError
from groundsim.core.methods import Method, checked_method
from groundsim.core.progress import Progress, silent
from groundsim.formats.results import Json, Result, check_destination
from groundsim.report.budget_page import write_budget_page
from groundsim.report.survey_page import write_survey_page
from groundsim.report.sweep_page import write_sweep_page
from groundsim.report.tune_page import write_tune_page
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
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
    return _conduct(BudgetStudy(scenario), write_budget_page, out, workers, scheduler, progress)


def tune(
    scenario: Scenario,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Json:
    """Compare the candidates of `scenario.tune`, and write the best as `best.toml` in `out`."""
    return _conduct(TuneStudy(scenario), write_tune_page, out, workers, scheduler, progress)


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
    study = _survey_study(scenario, checked_method(method))
    return _conduct(study, write_survey_page, out, workers, scheduler, progress)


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
    if command not in _SWEPT:
        raise InputError(f"only budget and survey can be swept, not {command!r:.40}")
    study, write_own_page = _SWEPT[command]
    check_destination(Path(out), [Path(path) if path else None])
    points = sweep_points(_listed(sweeps), path, seed, _listed(settings))

    def write_pages(page: Path, result: SweepResult[Any]) -> None:
        write_sweep_page(page, result)
        for row, own in zip(result.rows, result.results, strict=True):
            write_own_page(page.parent / row.folder / page.name, own)

    return _conduct(SweepStudy(study, points), write_pages, out, workers, scheduler, progress)


def _listed(texts: Iterable[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def _survey_study(scenario: Scenario, method: Method | None = None) -> SurveyStudy:
    method = method or scenario.ground.method or "joint"
    return SurveyStudy(changed(scenario, ground={"method": method}))


_SWEPT: dict[str, tuple[Callable[[Scenario], Study[Any]], Callable[[Path, Any], None]]] = {
    "budget": (BudgetStudy, write_budget_page),
    "survey": (_survey_study, write_survey_page),
}


def _conduct(
    study: Study[_Result],
    write_page: Callable[[Path, _Result], None],
    out: str | Path,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Json:
    """The checkpoints outlast the trials until the results are safely written."""
    folder = Path(out)
    check_destination(folder)
    with campaign(
        folder, workers=workers, scheduler=scheduler, progress=progress, inputs=study.inputs
    ) as trials:
        result = study.run(trials)
        return publish(result, folder, study.command, lambda path: write_page(path, result))
