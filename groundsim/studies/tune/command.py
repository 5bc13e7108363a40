"""`grbnet tune`."""

from pathlib import Path

from groundsim.core.progress import Progress, silent
from groundsim.core.result_folder import REPORT
from groundsim.formats.results import Json
from groundsim.scenario.model import Scenario
from groundsim.studies.common.conducting import CampaignCommand, conduct
from groundsim.studies.tune.page import write_tune_page
from groundsim.studies.tune.study import TuneStudy

_FILES = (REPORT, "best.toml", "thresholds.csv", "efficiency.csv", "data_triggers.csv")
_TUNE = CampaignCommand("tune", TuneStudy, write_tune_page, _FILES)


def tune(
    scenario: Scenario,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Json:
    """Compare the candidates of `scenario.tune`, and write the best as `best.toml` in `out`."""
    return conduct(_TUNE, scenario, out, workers, scheduler, progress)
