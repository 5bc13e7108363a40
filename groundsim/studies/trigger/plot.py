"""The picture that `grbnet trigger --plot` draws."""

from pathlib import Path

import numpy as np

from groundsim.core.figures import BLUE, GREEN, MUTED, ORANGE, RED, new_figure, plain, styled
from groundsim.studies.trigger.study import TriggerResult

_MOST_PANELS = 8
_POINTS = 700


@styled()
def save_trigger_plot(path: Path, kind: str, result: TriggerResult) -> None:
    curve, expected = result.curve, result.expected
    shown = min(len(curve.names), _MOST_PANELS)
    figure = new_figure(1.3 + 1.7 * shown)
    panels = figure.subplots(shown, 1, sharex=True, squeeze=False)[:, 0]
    starts = np.arange(0, len(curve), -(-len(curve) // _POINTS))
    edges = np.append(curve.start_s[starts], curve.stop_s[-1])
    for column, axes in enumerate(panels):
        for values, colour, label in (
            (curve.band_counts, BLUE, "counts"),
            (expected, ORANGE, "background estimate"),
        ):
            used = curve.exposure_s[:, column] * (
                expected[:, column] > 0 if values is expected else 1
            )
            exposure = np.add.reduceat(used, starts)
            axes.stairs(
                np.add.reduceat(values[:, column], starts)
                / np.where(exposure > 0, exposure, np.nan),
                edges,
                baseline=None,
                color=colour,
                label=label,
            )
        axes.axvspan(
            edges[0],
            edges[-1] if result.armed_from_s is None else result.armed_from_s,
            color=MUTED,
            alpha=0.2,
            label="warm-up",
        )
        for each in result.triggers:
            axes.axvline(
                each.time_s,
                color=RED if each.vetoed else GREEN,
                linestyle="--",
                linewidth=1,
                label="vetoed" if each.vetoed else "trigger",
            )
        axes.set(ylabel="Counts/s", title=plain(curve.names[column]), xlim=edges[[0, -1]])
    panels[-1].set_xlabel("Time (s)")
    handles, labels = panels[0].get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    figure.legend(distinct.values(), distinct, loc="outside lower center", ncols=5)
    figure.savefig(path, format=kind)
