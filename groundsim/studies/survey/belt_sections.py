"""The part of a survey's report that shows what the belt leaves of the network."""

from dataclasses import astuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from groundsim.core.figures import BLUE, GREEN, ORANGE, new_figure, styled
from groundsim.studies.common.backgrounds import CLEAN_PER_CM2_S
from groundsim.studies.common.page import Section, number
from groundsim.studies.survey.results import RADII_DEG, Availability, Shares, SurveyResult

SHARE_NAMES = ["Detected", *(f"Within {radius:g}°" for radius in RADII_DEG)]


def percentages(shares: Shares) -> list[str]:
    return [f"{each:.0%}" for each in astuple(shares)]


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
