"""The parts of reports that show the belt: along each orbit, and over a survey."""

from dataclasses import astuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from flightsw.modes import Mode
from flightsw.numeric import Floats
from groundsim.core.figures import BLUE, GREEN, INK, MUTED, ORANGE, new_figure, plain, styled
from groundsim.orbits.constellation import period_s
from groundsim.report.page import Section, number
from groundsim.studies.backgrounds import CLEAN_PER_CM2_S, MeanBackground, belt_per_cm2_s
from groundsim.studies.run import RunResult
from groundsim.studies.survey.results import RADII_DEG, Availability, Shares, SurveyResult

SHARE_NAMES = ["Detected", *(f"Within {radius:g}°" for radius in RADII_DEG)]
_MODE_COLOURS = {Mode.SCIENCE: GREEN, Mode.HIGH_BACKGROUND: ORANGE, Mode.SAFE: "#d5dae1"}
_STEPS = 240
_LEAST_PER_CM2_S = 0.01
_MOST_PANELS, _COLUMNS = 24, 4


def percentages(shares: Shares) -> list[str]:
    return [f"{each:.0%}" for each in astuple(shares)]


def modes_section(run: RunResult) -> Section:
    rows = []
    for name, reports in run.mode_reports.items():
        levels = [each.level for each in reports]
        modes = [
            f"{each.mode.words} from {max(run.world.timeline.seconds(each.tick), 0):.0f} s"
            for each in run.mode_changes(name)
        ]
        ends = dict.fromkeys(map(number, (min(levels), max(levels))))
        rows.append([name, " to ".join(ends), ", ".join(modes)])
    text = (
        "The curves are the belt's mean counts in 25-150 keV before dead time, and the shading is "
        "the mode that they imply. The table and the bars at the top of each panel show what the "
        "satellites reported in their housekeeping during the run. A level in the millions only "
        "says that the plates were paralysed."
    )
    header = ["Satellite", "Level (pulses/cm²/s)", "Mode"]
    notes = [f"Only the first {_MOST_PANELS} satellites are drawn."]
    many = len(run.world.fleet.equipped) > _MOST_PANELS
    return Section(
        "Background and modes",
        text,
        [(header, rows)] * bool(rows),
        [orbit_figure(run)],
        notes * many,
    )


@styled()
def orbit_figure(run: RunResult) -> Figure:
    """One orbit round the run, or the whole run if that is longer."""
    world, satellites = run.world, run.world.fleet.equipped[:_MOST_PANELS]
    epoch_s, duration_s = world.timeline.epoch_s, world.scenario.duration_s
    rows = -(-len(satellites) // _COLUMNS)
    figure = new_figure(1.0 + 1.5 * rows)
    panels = figure.subplots(
        rows, min(len(satellites), _COLUMNS), sharey=True, squeeze=False
    ).ravel()
    for axes, satellite in zip(panels, satellites, strict=False):
        margin_s = max(period_s(satellite.orbit, epoch_s) - duration_s, 0) / 2
        gst_s: Floats = (
            np.union1d(
                np.linspace(-margin_s, duration_s + margin_s, _STEPS),
                np.linspace(0, duration_s, 20),
            )
            + epoch_s
        )
        if radiation := world.truth.radiation:
            gst_s = radiation.covered(satellite, gst_s)
        hours, modes = (gst_s - epoch_s) / 3600, MeanBackground.of(world, satellite, gst_s).mode
        edges = np.concatenate([hours[:1], (hours[1:] + hours[:-1]) / 2, hours[-1:]])
        across = axes.get_xaxis_transform()
        for mode, colour in _MODE_COLOURS.items():
            axes.stairs(
                0.9 * (modes == mode), edges, fill=True, color=colour, alpha=0.4, transform=across
            )
        changes = run.mode_changes(satellite.name)
        starts = [max(world.timeline.seconds(each.tick), 0) / 3600 for each in changes]
        for change, start, stop in zip(
            changes, starts, [*starts[1:], duration_s / 3600], strict=False
        ):
            colour = INK if change.mode is Mode.SAFE else _MODE_COLOURS[change.mode]
            axes.plot(
                [start, stop],
                [0.96] * 2,
                color=colour,
                linewidth=5,
                solid_capstyle="projecting",
                transform=across,
            )
        axes.plot(
            hours, np.maximum(belt_per_cm2_s(world, satellite, gst_s), _LEAST_PER_CM2_S), color=BLUE
        )
        axes.axhline(CLEAN_PER_CM2_S, color=MUTED, linestyle=":")
        axes.set(title=plain(satellite.name), xlim=(hours[0], hours[-1]))
    panels[0].set_yscale("log")
    panels[0].set_ylim(_LEAST_PER_CM2_S, 30 * max(each.dataLim.y1 for each in panels))
    for axes in panels[len(satellites) :]:
        axes.set_visible(False)
    figure.supxlabel("Hours from the epoch", fontsize=11)
    figure.supylabel("Counts/cm²/s", fontsize=11)
    handles = [
        *(
            Patch(color=colour, alpha=0.4, label=mode.words)
            for mode, colour in _MODE_COLOURS.items()
        ),
        Line2D([], [], color=GREEN, linewidth=5, label="science, as reported"),
        Line2D([], [], color=INK, linewidth=5, label="safe, as reported"),
        Line2D([], [], color=MUTED, linestyle=":", label=f"clean: under {CLEAN_PER_CM2_S:g}"),
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return figure


def survey_sections(result: SurveyResult) -> list[Section]:
    """What the belt leaves of the network, if the survey has predicted that."""
    if result.availability is None or result.shares is None:
        return []
    belt, available = result.background, result.availability
    background = [
        *map(number, astuple(belt)[:3]),
        f"{belt.clean_fraction:.0%}",
        f"{available.duty_cycle:.0%}",
        number(available.usable_mean),
    ]
    shares = [["Predicted", *percentages(result.shares)]]
    notes = []
    if check := result.share_verification:
        intervals = (
            f"{share} ({low:.0%} to {high:.0%})"
            for share, (low, high) in zip(percentages(check.shares), check.intervals, strict=True)
        )
        shares.append([f"{check.bursts} bursts through the emulator", *intervals])
        notes.append(
            f"Of the {check.localized} emulated bursts with a position, {check.in_90} lie in "
            "their 90% region. Intervals are 95%."
        )
    if (best := result.placement) and best.shares:
        if result.orbit_s < 86400:
            notes.append("The best placement holds only for these hours, and does worse at others.")
        shares.append(
            [f"The best {len(best.equipped)} satellites found", *percentages(best.shares)]
        )
    sections = [
        Section(
            "Usable satellites",
            "A satellite is usable while it sends data, and it triggers only in science "
            "mode. The belt's counts are those in 25-150 keV before dead time.",
            [
                (
                    [
                        "Median (counts/cm²/s)",
                        "Mean",
                        "Peak",
                        f"Time under {CLEAN_PER_CM2_S:g}",
                        "Duty cycle",
                        "Usable on average",
                    ],
                    [background],
                )
            ],
            [_usable_figure(available)],
        ),
        Section(
            "Short bursts that are detected and placed",
            f"They have peak fluxes of {result.flux_bins[0][0]:g} to "
            f"{result.flux_bins[-1][1]:g} ph/cm²/s, and come from the whole sky.",
            [(["", *SHARE_NAMES], shares)],
            notes=notes,
        ),
    ]
    if result.designs:
        header = [
            "Shield",
            "Crystal",
            "Channels (keV)",
            "Tiles",
            "Plate (cm²)",
            "Median belt in 25-150 keV (counts/cm²/s)",
            "Duty cycle",
            *SHARE_NAMES,
        ]
        rows = [
            [
                each.shield,
                each.crystal,
                "-".join(f"{edge:g}" for edge in each.channels_kev),
                each.tiles,
                number(each.area_cm2),
                number(each.median_per_cm2_s),
                f"{each.duty_cycle:.0%}",
                *percentages(each.shares),
            ]
            for each in result.designs
        ]
        text = (
            f"The crystals and shields of each weigh {number(result.designs[0].mass_kg)} kg a "
            "satellite. The first is the scenario's own."
        )
        sections.append(Section("Designs of equal mass", text, [(header, rows)]))
    return sections


@styled()
def _usable_figure(available: Availability) -> Figure:
    figure = new_figure(3.2)
    over_time, shares = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    hours = np.array(available.time_s) / 3600
    for counts, colour, label in (
        (available.usable, ORANGE, "in high background"),
        (available.in_science, GREEN, "in science mode"),
    ):
        over_time.fill_between(hours, counts, step="mid", color=colour, linewidth=0, label=label)
    over_time.set(xlabel="Hours from the epoch", ylabel="Usable satellites", xlim=(0, hours[-1]))
    over_time.set_ylim(-0.5, len(available.time_by_usable) - 0.5)
    over_time.yaxis.set_major_locator(MaxNLocator(integer=True))
    shares.barh(
        range(len(available.time_by_usable)), 100 * np.array(available.time_by_usable), color=BLUE
    )
    shares.set(xlabel="Share of the time (%)")
    figure.legend(loc="outside upper left", ncols=2)
    return figure
