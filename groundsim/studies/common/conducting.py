"""What the commands that run many trials do alike."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from groundsim.core.progress import Progress
from groundsim.core.result_folder import ResultFolder, claimed
from groundsim.formats.results import Json, Result
from groundsim.scenario.model import Scenario
from groundsim.scenario.paths import input_files
from groundsim.studies.common.campaign import Study, campaign
from groundsim.studies.common.publishing import publish

_Result = TypeVar("_Result", bound=Result)


class CampaignCommand(NamedTuple):
    name: str
    study: Callable[[Scenario], Study[Any]]
    write_page: Callable[[Path, Any], None]
    files: tuple[str, ...]


def conduct(
    command: CampaignCommand,
    scenario: Scenario,
    out: str | Path,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Json:
    with claimed(out, command.name, command.files, input_files(scenario)) as folder:
        study = command.study(scenario)
        return run_and_publish(study, command.write_page, folder, workers, scheduler, progress)


def run_and_publish(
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
