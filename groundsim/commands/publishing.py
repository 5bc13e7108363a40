"""How a result reaches its folder."""

from collections.abc import Callable
from pathlib import Path

from groundsim.formats.results import Json, Result, staged, write_summary


def publish(result: Result, out: Path, command: str, write_page: Callable[[Path], None]) -> Json:
    """Replace the command's earlier results in `out` by the result's files, page and summary."""
    summary = result.to_json()
    with staged(out, command) as folder:
        result.write(folder)
        write_page(folder / "report.html")
        write_summary(folder, summary)
    return summary
