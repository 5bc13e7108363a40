"""`grbnet budget`, `tune` and `survey`: the commands that run many trials."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from groundsim.commands.publishing import publish
from groundsim.core.methods import Method, checked_method
from groundsim.core.progress import Progress, silent
from groundsim.formats.results import Json, Result, check_destination
from groundsim.report.budget_page import write_budget_page
from groundsim.report.survey_page import write_survey_page
from groundsim.report.tune_page import write_tune_page
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
from groundsim.studies.budget.study import BudgetStudy
from groundsim.studies.campaign import Study, campaign
from groundsim.studies.survey.study import SurveyStudy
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
    method = checked_method(method) or scenario.ground.method or "joint"
    study = SurveyStudy(changed(scenario, ground={"method": method}))
    return _conduct(study, write_survey_page, out, workers, scheduler, progress)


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
