"""How a result reaches its folder."""

from collections.abc import Callable
from pathlib import Path

from groundsim.core.result_folder import REPORT, ResultFolder
from groundsim.formats.results import Json, Result, write_summary


def publish(
    result: Result, folder: ResultFolder, write_page: Callable[[Path], None] | None = None
) -> Json:
    """Replace the command's earlier result by this one's files, page and summary."""
    summary = result.to_json()
    with folder.staging() as stage:
        result.write(stage)
        if write_page:
            write_page(stage / REPORT)
        write_summary(stage, summary)
    return summary
