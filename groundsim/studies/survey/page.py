"""The report of a survey."""

from pathlib import Path

import numpy as np
from astropy_healpix import xyz_to_healpix
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from groundsim.core.figures import INK, MUTED, ORANGE, new_figure, styled
from groundsim.core.methods import NO_POSITION_DEG
from groundsim.core.sky_plot import all_sky_axes, map_coordinates, sky_grid
from groundsim.core.timescale import parse_utc
from groundsim.core.vectors import unit
from groundsim.orbits import earth
from groundsim.studies.common.page import ASSUMED, Section, describe, number, write_page
from groundsim.studies.survey import error_radius
from groundsim.studies.survey.belt_sections import SHARE_NAMES, percentages, survey_sections
from groundsim.studies.survey.results import SurveyResult, Verification

_FIGURES = ("mean", "best", "p50", "p90", "worst")


def write_survey_page(path: Path, result: SurveyResult) -> None:
    scenario = result.scenario
    bins = [f"{low:g} to {high:g}" for low, high in result.flux_bins]
    sun = unit(earth.sun(parse_utc(scenario.epoch) / TICKS_PER_S)[0])
    header = ["Peak flux (ph/cm²/s)", "Mean (deg)", "Best", "50% of the sky", "90%", "Worst"]
    sections = survey_sections(result)
    over_an_orbit = {"No position": [f"{share:.2%}" for share in result.no_position_share]}
    if result.timing_mean_error_deg:
        over_an_orbit["Mean by timing alone"] = [*map(number, result.timing_mean_error_deg)]
    averaged = f"Averaged over {scenario.survey.steps} moments in {result.orbit_s / 3600:.3g} hours"
    for title, part, extra in (
        (averaged, result.orbit, over_an_orbit),
        ("At the epoch", result.moment, {}),
    ):
        rows = [
            [
                name,
                *(number(getattr(part, f"{key}_error_deg")[at]) for key in _FIGURES),
                *(column[at] for column in extra.values()),
            ]
            for at, name in enumerate(bins)
        ]
        text = (
            "The radius that holds 68% of short bursts' misses. "
            "A moment without a position counts as 180°, so a few such moments can rule a mean. "
            "Sky that never has a position is black. The dot is the Sun."
        )
        sections.append(
            Section(title, text, [([*header, *extra], rows)], [_maps(part.maps, bins, sun)])
        )
    if check := result.verification:
        row = [
            check.bursts,
            number(check.predicted_deg),
            number(check.achieved_deg),
            "{:.2f} ({:.2f} to {:.2f})".format(check.achieved_over_predicted, *check.interval),
            check.not_localized,
        ]
        table = (
            [
                "Bursts",
                "Predicted (deg)",
                "Achieved (deg)",
                "Burst by burst, achieved over predicted",
                "Not localised",
            ],
            [row],
        )
        sections.append(
            Section(
                "Predicted against achieved",
                "Bursts sent through the whole emulator.",
                [table],
                [_verification(check)],
            )
        )
    if best := result.placement:
        rows = [
            [name, number(error)] for name, error in zip(bins, best.mean_error_deg, strict=True)
        ]
        sections.append(
            Section(
                f"The best {len(best.equipped)} satellites found",
                f"{' '.join(best.equipped)} {best.mask or ''}",
                [(header[:2], rows)],
            )
        )
    if result.failures:
        rows = [
            [each.satellite, *(f"{ratio - 1:+.0%}" for ratio in each.error_ratio)]
            for each in result.failures
        ]
        sections.append(
            Section(
                "If one satellite fails",
                "Change in the mean error, by peak flux. A moment without a position counts as "
                "180°, so a large change mostly means more such moments.",
                [(["Lost", *bins], rows)],
            )
        )
    sections[-1].notes = [ASSUMED]
    tiles = [
        ("Method", result.method),
        ("Satellites in view", number(result.orbit.satellites_in_view_mean)),
    ]
    tiles += [
        (f"Flux {name}", number(error, "°", 2))
        for name, error in zip(bins, result.orbit.mean_error_deg, strict=True)
    ]
    if result.shares and result.availability:  # A mean error says little if many get no position.
        tiles[1:] = [
            ("Duty cycle", f"{result.availability.duty_cycle:.0%}"),
            *zip(SHARE_NAMES, percentages(result.shares), strict=True),
        ]
    write_page(path, "Sky survey", describe(scenario, len(result.satellites)), tiles, sections)


@styled()
def _maps(maps: Floats, bins: list[str], sun: Floats) -> Figure:
    figure = new_figure(5.8)
    figure.set_layout_engine(None)  # the automatic layout takes as long as the drawing
    grid = figure.add_gridspec(
        2, 3, left=0.01, right=0.99, bottom=0.03, top=0.96, wspace=0.05, hspace=0.15
    )
    x, y, directions = sky_grid(100)
    pixels = xyz_to_healpix(
        *np.moveaxis(directions, -1, 0), round(np.sqrt(len(maps) / 12)), order="nested"
    )
    panels = [
        ("Satellites in view", maps[:, error_radius.IN_VIEW], grid[0, 0]),
        ("Effective area (m²)", maps[:, error_radius.AREA] / 1e4, grid[1, 0]),
    ]
    panels += [
        (f"Error (deg), flux {name}", maps[:, error_radius.RADIUS + at], grid[at // 2, 1 + at % 2])
        for at, name in enumerate(bins)
    ]
    for number_in_page, (title, values, place) in enumerate(panels):
        axes = all_sky_axes(figure, place)
        is_error = number_in_page >= 2
        shown = np.ma.masked_greater(values, NO_POSITION_DEG - 1e-6 if is_error else np.inf)
        low, high = (shown.min(), shown.max() * 1.001 + 1e-9) if shown.count() else (1, 180)
        wide = is_error and high > 5 * low
        colours = colormaps["YlOrRd" if is_error else "viridis"].with_extremes(bad="black")
        mesh = axes.pcolormesh(
            x,
            y,
            shown[pixels],
            cmap=colours,
            norm=(LogNorm if wide else Normalize)(low, high),
            shading="nearest",
        )
        axes.plot(*map_coordinates(sun), "o", color="white", markeredgecolor=INK, markersize=6)
        axes.set(title=title, xticklabels=[], yticklabels=[])
        bar = figure.colorbar(
            mesh,
            ax=axes,
            location="bottom",
            shrink=0.85,
            aspect=30,
            pad=0.03,
            format=FormatStrFormatter("%g"),
        )
        bar.ax.xaxis.set(
            major_locator=LogLocator(subs=(1, 3)) if wide else MaxNLocator(5),
            minor_formatter=NullFormatter(),
        )
    return figure


@styled()
def _verification(check: Verification) -> Figure:
    figure = new_figure(3.8)
    axes = figure.subplots()
    axes.loglog(check.predictions_deg, check.misses_deg, ".", color=ORANGE)
    span = [min(check.predictions_deg), max(check.predictions_deg)]
    axes.plot(span, span, color=MUTED, label="68% should lie below this line")
    axes.set(xlabel="Predicted 68% radius (deg)", ylabel="Miss (deg)")
    axes.legend()
    return figure
