"""The report of a trigger study."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from groundsim.core.figures import COLOURS, MUTED, new_figure, plain, styled
from groundsim.report.page import ASSUMED, Section, describe, number, write_page
from groundsim.studies.tune.results import CandidateFigures, ThresholdFigures, TuneResult


def _with_interval(value: float | None, interval: Sequence[float | None], digits: int = 2) -> str:
    low, high = interval
    return f"{number(value, '', digits)} ({number(low, '', digits)} to {number(high, '', digits)})"


def _percent(share: float | None) -> str:
    return "n/a" if share is None else f"{share:.2%}"


def _false_rate(row: ThresholdFigures) -> str:
    return _with_interval(row.false_per_day, (row.false_per_day_low, row.false_per_day_high)) + (
        " extrapolated" if row.extrapolated else ""
    )


def write_tune_page(path: Path, result: TuneResult) -> None:
    confirmation, limits = result.confirmation, result.limits
    rows = [
        (each.candidate + " (misses the limit)" * (not each.meets_limit), each)
        for each in result.candidates
    ]
    rows += [(f"{confirmation.candidate}, on fresh seeds", confirmation)] if confirmation else []
    single = [
        [
            name,
            each.threshold,
            _false_rate(each),
            _with_interval(each.flux50, each.flux50_interval),
            number(each.latency_s),
            number(each.bytes_per_day / 1e6),
        ]
        for name, each in rows
    ]
    network = [
        [
            name,
            number(each.network_false_per_day),
            _with_interval(each.network_flux50, each.network_flux50_interval),
            number(each.network_latency_s),
            number(each.network_bytes_per_day / 1e6),
        ]
        for name, each in rows
    ]
    causes = [
        [
            name,
            *(
                _with_interval(cause.per_day, cause.interval)
                for cause in each.false_by_cause.values()
            ),
        ]
        for name, each in rows
    ]
    veto = [
        [
            name,
            number(each.particle_triggers_per_day_without_veto),
            _percent(each.particle_triggers_removed),
            f"{_percent(each.bursts_lost_to_veto)} "
            f"(under {_percent(each.bursts_lost_to_veto_high)})",
            _percent(each.network_bursts_lost_to_veto),
        ]
        for name, each in rows
    ]
    figures = [
        "False triggers a day",
        "Flux at 50% (ph/cm²/s)",
        "Median latency (s)",
        "False-trigger telemetry (MB/day)",
    ]
    method = (
        f"Every candidate saw the same {result.satellite_days:g} satellite-days of background "
        f"and {result.bursts} bursts from random directions. "
        "Each is set to its lowest threshold within the limit. Intervals are 95%."
    )
    if result.duty_cycle < 1:
        method += (
            f" A satellite was in science mode {result.duty_cycle:.0%} of the time. The fluxes and "
            "latencies hold for that time only. The false triggers were counted in "
            f"{number(result.science_days)} days of that mode, and are scaled to a whole day."
        )
    sections = [
        Section(
            "One satellite",
            method,
            [(["Candidate", "Threshold", *figures], single)],
            [_trade_off(result.scans, limits.false_per_day)],
        ),
        Section(
            "The network",
            "One trigger is enough: it asks all satellites for their data, and all answer.",
            [(["Candidate", *figures], network)],
            [_efficiency(result.candidates)],
        ),
        Section(
            "What fools it",
            "False triggers a satellite and day, as counted.",
            [(["Candidate", *rows[0][1].false_by_cause], causes)],
        ),
        Section(
            "The veto",
            "",
            [
                (
                    [
                        "Candidate",
                        "Particle triggers a day without it",
                        "Of those, removed",
                        "Burst triggers lost",
                        "Bursts lost to the network",
                    ],
                    veto,
                )
            ],
            notes=[ASSUMED],
        ),
    ]
    tiles = [
        (
            "Limit",
            ", ".join(
                text
                for key, text in (
                    ("false_per_day", f"{number(limits.false_per_day)} a day"),
                    ("bytes_per_day", f"{number((limits.bytes_per_day or 0) / 1e6)} MB/day"),
                )
                if getattr(limits, key)
            ),
        )
    ]
    if confirmation:
        tiles += [
            ("Best", confirmation.candidate),
            ("Threshold", f"{confirmation.threshold:g}"),
            ("Flux at 50%", number(confirmation.flux50, " ph/cm²/s", 2)),
            ("On fresh seeds", confirmation.verdict or ""),
        ]
    else:
        tiles.append(("Best", "none meets the limit"))
    write_page(path, "Trigger study", describe(result.scenario, result.satellites), tiles, sections)


@styled()
def _trade_off(scans: list[list[ThresholdFigures]], limit: float | None) -> Figure:
    figure = new_figure(4.6)
    rates, fluxes = figure.subplots(1, 2)
    for index, rows in enumerate(scans):
        colour = COLOURS[index % len(COLOURS)]
        threshold, rate, low, high, flux, guessed = (
            np.array([getattr(row, key) for row in rows], float)
            for key in (
                "threshold",
                "false_per_day",
                "false_per_day_low",
                "false_per_day_high",
                "flux50",
                "extrapolated",
            )
        )
        rate[rate < 1e-3] = np.nan
        rates.fill_between(
            threshold, np.maximum(low, 1e-3), high, color=colour, alpha=0.12, linewidth=0
        )
        for axes, x, y in ((rates, threshold, rate), (fluxes, rate, flux)):
            axes.plot(x, y, ":", color=colour)
            axes.plot(
                np.where(guessed, np.nan, x),
                y,
                ".-",
                color=colour,
                label=plain(rows[0].candidate) if axes is rates else None,
            )
    rates.plot([], [], ":", color=MUTED, label="extrapolated")
    if limit:
        rates.axhline(limit, color=MUTED, linestyle="--", label="limit")
        fluxes.axvline(limit, color=MUTED, linestyle="--")
    rates.set(
        yscale="log",
        ylim=(1e-2, 3e3),
        xlabel="Threshold",
        ylabel="False triggers a satellite and day",
        title="False triggers",
    )
    fluxes.set(
        xscale="log",
        xlim=(1e-2, 3e3),
        ylim=(0, None),
        xlabel="False triggers a satellite and day",
        ylabel="Flux at 50% efficiency (ph/cm²/s)",
        title="Sensitivity: lower is better",
    )
    figure.legend(loc="outside lower center", ncols=6)
    return figure


@styled()
def _efficiency(candidates: list[CandidateFigures]) -> Figure:
    figure = new_figure(4.4)
    for axes, who, title in zip(
        figure.subplots(1, 2, sharey=True),
        ("satellite", "network"),
        ("One satellite", "Any satellite"),
        strict=True,
    ):
        for index, each in enumerate(candidates):
            flux, share, interval = (
                np.array([getattr(point, key) for point in each.efficiency])
                for key in ("flux", who, f"{who}_interval")
            )
            colour = COLOURS[index % len(COLOURS)]
            axes.plot(
                flux,
                share,
                ".-",
                color=colour,
                label=plain(each.candidate) if who == "network" else None,
            )
            axes.fill_between(flux, *interval.T, color=colour, alpha=0.12, linewidth=0)
        axes.set(xscale="log", xlabel="Peak flux (ph/cm²/s)", ylabel="Efficiency", title=title)
        axes.xaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    figure.legend(loc="outside lower center", ncols=6)
    return figure
