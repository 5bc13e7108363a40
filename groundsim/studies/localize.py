"""Sky maps from observation files."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from groundsim.errors import InputError, InputWarning
from groundsim.formats.observation import read_observation
from groundsim.formats.results import SUMMARY, check_destination, file_names, staged, stamped, write_json
from groundsim.ground.products import write_maps
from groundsim.localize.locate import locate
from groundsim.localize.methods import Method, checked_method
from groundsim.localize.observation import NotLocalizedError
from groundsim.studies.progress import Progress, silent


def localize(
    observations: Iterable[str | Path],
    out: str | Path,
    *,
    method: Method | None = None,
    rebin: int | None = None,
    plot: bool = False,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Localise each observation file, and write the sky maps to `out`.

    `rebin` fixes the re-binning factor of `xcorr`, which otherwise picks its own. `plot` adds a PNG of each map.
    """
    paths, method = [Path(each) for each in observations], checked_method(method)
    if rebin is not None and (method != "xcorr" or not 1 <= rebin <= 10_000):
        raise InputError("rebin must lie between 1 and 10000, and goes with the method xcorr only")
    check_destination(Path(out))
    names = file_names(
        path.resolve().parent.name if path.stem.lower() == "observation" else path.stem for path in paths
    )
    events = []
    # One at a time, so that memory does not grow with their number; nothing is published unless all can be read.
    with staged(Path(out), "localize") as folder:
        for number, (path, name) in enumerate(zip(paths, names, strict=True)):
            progress("Localising", number / len(paths))
            observation = read_observation(path)
            try:
                found = locate(observation, method, rebin)
            except NotLocalizedError as refusal:
                events.append({"id": name, "localized": False, "reason": str(refusal)})
                continue
            for remark in found.warnings:
                warnings.warn(f"{path}: {remark}", InputWarning, stacklevel=2)
            events.append({"id": name, "localized": True} | write_maps(folder, name, name, found))
            if plot:
                from groundsim.report.sky import sky_figure

                sky_figure(found, None).savefig(folder / f"{name}.png")
        summary = stamped({"events": events})
        write_json(folder / SUMMARY, summary)
    return summary
