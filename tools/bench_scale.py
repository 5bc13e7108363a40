"""Time and memory at the usual size of an input and at ten times that, and the start-up time.

About 2 minutes.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from tools.measure import command, manual_table


def curve(folder: Path, factor: int) -> list[Any]:
    time_s = np.arange(100_000 * factor) * 0.003
    rows = np.column_stack([time_s, np.random.default_rng(0).poisson(43.2, (len(time_s), 4))])
    np.savetxt(folder / "curve.csv", rows, ["%.3f"] + ["%d"] * 4, ",", header="time,+X,-X,+Y,-Y")
    return ["trigger", folder / "curve.csv"]


def events(folder: Path, factor: int) -> list[Any]:
    rng = np.random.default_rng(0)
    rows = np.column_stack(
        [np.cumsum(rng.exponential(1e-3, 300_000 * factor)), rng.uniform(10, 900, 300_000 * factor)]
    )
    np.savetxt(folder / "events.txt", rows, ["%.6f", "%.1f"], header="TIME ENERGY")
    return ["trigger", folder / "events.txt"]


def satellites(folder: Path, factor: int) -> list[Any]:
    walker = f"spacecraft=[{{walker='{12 * factor}/3/1', radius_km=29600}}]"
    return [
        "run",
        "--out",
        folder / "out",
        "--set=format=1",
        "--set=constellation.equipped=[]",
        f"--set={walker}",
        "--set=downlink.policy=quick_look",
    ]


def event_rate(folder: Path, factor: int) -> list[Any]:
    settings = [
        "format=1",
        "detector.fidelity=event",
        "duration_s=10",
        "constellation.equipped=['A3','B3','C5']",
        f"burst.peak_flux={130 * factor}",
    ]
    return ["run", "--out", folder / "out", *(f"--set={each}" for each in settings)]


def main() -> None:
    jobs = {
        "`trigger` on 100,000 rows of 4 plates": curve,
        "`trigger` on a list of 300,000 photons": events,
        "`run` with 12 satellites": satellites,
        "`run` at `event` fidelity with 130 ph/cm2/s": event_rate,
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, job in jobs.items():
            command(*job(Path(folder), 1))  # compiles what it needs
            (usual_s, usual_mb, _), (large_s, large_mb, _) = (
                command(*job(Path(folder), factor)) for factor in (1, 10)
            )
            rows.append([name, usual_s, round(usual_mb), large_s, round(large_mb)])
    help_s, help_mb, _ = min(command("--help") for _ in range(5))
    header = [
        "Usual size",
        "Time (s)",
        "Memory (MB)",
        "Time at 10 times (s)",
        "Memory at 10 times (MB)",
    ]
    manual_table("size", header, [*rows, ["`--help`", help_s, round(help_mb), "", ""]])


if __name__ == "__main__":
    main()
