"""The part of a trigger study's report that shows what the user's own data cause."""

import numpy as np
from matplotlib.figure import Figure

from groundsim.core.figures import BLUE, COLOURS, GREEN, RED, new_figure, plain, styled
from groundsim.core.lightcurve import LightCurve
from groundsim.studies.common.page import Section, number
from groundsim.studies.tune.results import DataFigures, DataTrigger

_POINTS, _NEAR_BINS, _NEAR_WINDOWS = 900, 25, 15
_MOST_PANELS, _COLUMNS, _MOST_ROWS = 12, 3, 200


def data_section(data: DataFigures) -> Section:
    text = (
        f"The data cover {number(data.duration_s)} s in bins of {data.bin_s:.4g} s, of which the "
        f"trigger watched {number(data.watched_s)} s. Even with no false trigger, so much can show "
        f"only that there are fewer than {number(data.supported_false_per_day, digits=2)} a day. "
        "Each candidate is listed at the lower of its own threshold and the one that was picked."
    )
    header = ["Time (s)", "Candidate", "Threshold", "Sigma", "Window (s)", "Detectors", "Verdict"]
    rows = [
        [
            f"{each.time_s:.3f}",
            each.candidate,
            each.threshold,
            number(each.significance),
            number(each.timescale_s),
            " ".join(each.detectors),
            verdict(each),
        ]
        for each in data.triggers[:_MOST_ROWS]
    ]
    moments = _moments(data)
    notes = ["The data alone cause no trigger."] * (not rows)
    if len(data.triggers) > _MOST_ROWS or len(moments) > _MOST_PANELS:
        notes.append("Only the first triggers are shown. The file data_triggers.csv has them all.")
    figures = [_overview(data)] + ([_close_ups(data, moments[:_MOST_PANELS])] if moments else [])
    return Section("The data alone", text, [(header, rows)] * bool(rows), figures, notes)


def verdict(trigger: DataTrigger) -> str:
    if trigger.vetoed:
        return f"vetoed as {trigger.veto_reason}"
    return "a known burst" if trigger.known else "false, unless it is a burst"


def _moments(data: DataFigures) -> list[DataTrigger]:
    """One trigger for each excess, though several candidates may have fired on it."""
    moments: list[DataTrigger] = []
    for each in data.triggers:
        if not moments or each.time_s - moments[-1].time_s > max(2.0, 3 * data.bin_s):
            moments.append(each)
    return moments


def _rates(curve: LightCurve, summed: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges, and the rates [time, plate] in bins of so many."""
    starts = np.arange(0, len(curve), summed)
    counts, exposure_s = (
        np.add.reduceat(each, starts) for each in (curve.band_counts, curve.exposure_s)
    )
    edges = np.append(curve.start_s[starts], curve.stop_s[-1])
    return edges, counts / np.where(exposure_s > 0, exposure_s, np.nan)


@styled()
def _overview(data: DataFigures) -> Figure:
    figure = new_figure(3.0)
    axes = figure.subplots()
    edges, rates = _rates(data.curve, -(-len(data.curve) // _POINTS))
    axes.stairs(rates.sum(axis=1), edges, baseline=None, color=BLUE)
    for vetoed, colour, label in ((False, GREEN, "trigger"), (True, RED, "vetoed")):
        if times := [each.time_s for each in data.triggers if each.vetoed == vetoed]:
            across = axes.get_xaxis_transform()
            axes.plot(times, [0.97] * len(times), "v", color=colour, label=label, transform=across)
    axes.set(xlabel="Time (s)", ylabel="Counts/s", title="All detectors", xlim=edges[[0, -1]])
    axes.margins(y=0.12)
    if data.triggers:
        figure.legend(loc="outside lower center", ncols=2)
    return figure


@styled()
def _close_ups(data: DataFigures, moments: list[DataTrigger]) -> Figure:
    rows = -(-len(moments) // _COLUMNS)
    figure = new_figure(0.6 + 2.5 * rows)
    panels = figure.subplots(rows, min(len(moments), _COLUMNS), squeeze=False).ravel()
    for axes, each in zip(panels, moments, strict=False):
        reach_s = max(_NEAR_BINS * data.bin_s, _NEAR_WINDOWS * each.timescale_s)
        part = data.curve.between(each.time_s - reach_s, each.time_s + reach_s)
        edges, rates = _rates(part, max(1, round(each.timescale_s / data.bin_s / 2)))
        named = (each.detectors or list(part.names))[: len(COLOURS)]
        for name, colour in zip(named, COLOURS, strict=False):
            rate = rates[:, part.names.index(name)]
            axes.stairs(rate, edges, baseline=None, color=colour, label=plain(name))
        axes.axvspan(
            each.time_s - each.timescale_s,
            each.time_s,
            color=RED if each.vetoed else GREEN,
            alpha=0.2,
        )
        axes.set(
            title=f"{each.time_s:.1f} s: {verdict(each)}", xlabel="Time (s)", ylabel="Counts/s"
        )
        axes.legend(fontsize=8, ncols=2)
    for axes in panels[len(moments) :]:
        axes.set_visible(False)
    return figure
