"""`grbnet budget`."""

from pathlib import Path

from groundsim.core.progress import Progress, silent
from groundsim.core.result_folder import REPORT
from groundsim.formats.results import Json
from groundsim.scenario.model import Scenario
from groundsim.studies.budget.page import write_budget_page
from groundsim.studies.budget.study import BudgetStudy
from groundsim.studies.common.conducting import CampaignCommand, conduct

_TABLES = ("checks.csv", "satellites.csv", "links.csv", "records.csv")
BUDGET = CampaignCommand(
    "budget", BudgetStudy, write_budget_page, (REPORT, "scenario.toml", "contacts.ion", *_TABLES)
)


def budget(
    scenario: Scenario,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Json:
    """Check a scenario's telemetry against `scenario.budget`, and write the results to `out`."""
    return conduct(BUDGET, scenario, out, workers, scheduler, progress)
