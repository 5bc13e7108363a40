"""The board's part of a report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from flightsw.readout.protocol import BinTable
from groundsim.core.figures import BLUE, INK, ORANGE, RED, new_figure, styled
from groundsim.studies.common.page import Section
from groundsim.studies.hil.study import HilResult


def hil_section(result: HilResult) -> Section:
    board = result.board
    model = result.model
    plates = result.plates
    first = result.first_mismatch
    text = (
        f"{result.mismatches} mismatches in {result.bins_compared} bins "
        f"of satellite {result.board_satellite}, "
        f"from {result.events_sent:,} events. Commands repeated: {result.retries}. "
        f"The board speaks {result.protocol}. In real time, this traffic would fill "
        f"{result.link_use:.0%} of the serial link."
    )
    tables: list[Any] = []
    if first:
        theirs, ours = (
            side[first.bin].fields(plates) if first.bin < len(side) else {}
            for side in (board, model)
        )
        rows = [
            [
                name,
                theirs.get(name, "none"),
                ours.get(name, "none"),
                "" if theirs.get(name) == ours.get(name) else "FAIL",
            ]
            for name in ours | theirs
        ]
        tables.append(([f"First mismatch: bin {first.bin}", "Board", "Model", ""], rows))
    figures = [_figure(result)] if board and model else []
    return Section(
        f"Board in the loop: {'it agrees with the model' if result.ok else 'FAILED'}",
        text,
        tables,
        figures,
        result.faults,
    )


@styled()
def _figure(result: HilResult) -> Figure:
    board = result.board
    model = result.model
    plates = result.plates
    bin_s = result.run.world.fleet.find(result.board_satellite, "hil.satellite").detector.bin_s
    figure = new_figure(4.2)
    panels = figure.subplots(2, 1, sharex=True)
    for axes, label in zip(panels, ("Counts", "Particles"), strict=True):
        for records, name, style in (
            (model, "model", {"color": ORANGE, "linewidth": 0, "fill": True, "alpha": 0.35}),
            (board, "board", {"color": BLUE, "linewidth": 0.7}),
        ):
            tallies = BinTable.of(records, len(records[0].plates))
            totals = (tallies.counts.sum(axis=2) if label == "Counts" else tallies.particles).sum(1)
            axes.stairs(
                totals,
                result.board_start_s + bin_s * np.arange(len(totals) + 1),
                baseline=0 if name == "model" else None,
                label=name,
                **style,
            )
        if result.first_mismatch:
            axes.axvline(
                result.board_start_s + bin_s * result.first_mismatch.bin,
                color=RED,
                linestyle="--",
                label="first mismatch",
            )
        axes.set_ylabel(label, color=INK)
    panels[0].set_title(f"Each bin, summed over the {len(plates)} plates")
    figure.legend(*panels[0].get_legend_handles_labels(), ncols=3, loc="outside lower center")
    panels[1].set_xlabel("Time (s)")
    return figure
