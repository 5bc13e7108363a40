"""`grbnet trigger`."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from groundsim.core.errors import InputError
from groundsim.core.paths import Paths, path_list
from groundsim.core.result_folder import claimed_file
from groundsim.formats.reading import CountColumns, CurveOptions, Layout, TimeUnit, Values
from groundsim.formats.results import Json
from groundsim.studies.trigger.study import search_files


def trigger(
    curves: Paths,
    *,
    algorithm: str = "coherent",
    parameters: Mapping[str, Any] | None = None,
    threshold: float | None = None,
    veto: bool = True,
    band_kev: tuple[float, float] | None = None,
    bin_ms: float = 3.0,
    values: Values | None = None,
    time_unit: TimeUnit | None = None,
    layout: Layout | None = None,
    count_columns: CountColumns | None = None,
    plot: str | Path | None = None,
) -> Json:
    """Run the flight trigger on light curves, whose columns are the detectors of one instrument.

    Event lists are binned at `bin_ms`. `count_columns` says whether a file's columns are
    `detectors` or the energy `bands` of one. `plot` names a picture to draw. The result's `files`
    say how each file was read.

    >>> import numpy as np
    >>> time_s = np.arange(-60, 10, 0.064)
    >>> counts = np.random.default_rng(1).poisson(np.where(abs(time_s) < 0.2, 200, 100))
    >>> np.savetxt("curve.csv", np.c_[time_s, counts], "%g", ",", header="time_s,counts")
    >>> [round(each["time_s"]) for each in api.trigger("curve.csv")["triggers"]]
    [0]
    """
    paths = path_list(curves)
    if not paths or not 0.01 <= bin_ms <= 6e4 or (band_kev and not 0 <= band_kev[0] < band_kev[1]):
        raise InputError(
            "need a curve, a bin width between 0.01 and 60000 ms, "
            "and a band from a lower to a higher energy"
        )
    options = CurveOptions(
        values,
        time_unit,
        layout,
        band_kev,
        event_bin_s=bin_ms / 1e3,
        spelling="--{flag} {value}",
        count_columns=count_columns,
    )
    kind = Path(plot or "").suffix.lower().lstrip(".") or "png"
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"{plot}: a plot must be a .png, .pdf or .svg file")
    with nullcontext() if plot is None else claimed_file(Path(plot)) as picture:
        result = search_files(
            paths, options, algorithm, parameters or {}, threshold, veto, plot is not None
        )
        if picture:
            from groundsim.studies.trigger.plot import save_trigger_plot

            save_trigger_plot(picture, kind, result)
    return result.to_json()
