"""`grbnet survey`."""

from pathlib import Path

from groundsim.core.methods import Method, checked_method
from groundsim.core.progress import Progress, silent
from groundsim.core.result_folder import REPORT
from groundsim.formats.results import Json
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
from groundsim.studies.common.conducting import CampaignCommand, conduct
from groundsim.studies.survey.page import write_survey_page
from groundsim.studies.survey.study import SurveyStudy


def _study(scenario: Scenario) -> SurveyStudy:
    return SurveyStudy(changed(scenario, ground={"method": scenario.ground.method or "joint"}))


_FILES = (REPORT, "scenario.toml", "moment.fits", "orbit.fits", "summary.csv", "designs.csv")
SURVEY = CampaignCommand("survey", _study, write_survey_page, _FILES)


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
    return conduct(SURVEY, scenario, out, workers, scheduler, progress)
