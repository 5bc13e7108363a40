"""The figures of a trigger study."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from groundsim.core.figures import COLOURS, MUTED, new_figure, plain, styled
from groundsim.studies.tune.results import CandidateFigures, TuneResult

_RATES_PER_DAY = (1e-2, 3e3)


@styled()
def trade_off_figure(result: TuneResult) -> Figure:
    """Only the threshold that was picked has its interval, so that the curves can be seen."""
    figure = new_figure(4.6)
    rates, fluxes = figure.subplots(1, 2)
    for index, (rows, picked) in enumerate(zip(result.scans, result.candidates, strict=True)):
        colour = COLOURS[index % len(COLOURS)]
        threshold, rate, flux, guessed = (
            np.array([getattr(row, key) for row in rows], float)
            for key in ("threshold", "false_per_day", "flux50", "extrapolated")
        )
        rate[rate < 1e-3] = np.nan
        for axes, x, y in ((rates, threshold, rate), (fluxes, rate, flux)):
            label = plain(picked.title) if axes is rates else None
            axes.plot(x, y, ":", color=colour)
            axes.plot(np.where(guessed, np.nan, x), y, ".-", color=colour, label=label)
        interval = np.maximum([picked.false_per_day_low, picked.false_per_day_high], 1e-3)
        rates.plot([picked.threshold] * 2, interval, "_-", color=colour, linewidth=1)
        # With no false trigger at all, the marker is an arrow at the upper limit.
        at_rate = picked.false_per_day or picked.false_per_day_high
        counted = picked.false_per_day > 0
        rates.plot(picked.threshold, at_rate, "o" if counted else "v", color=colour, markersize=8)
        fluxes.plot(
            at_rate, picked.flux50 or np.nan, "o" if counted else "<", color=colour, markersize=8
        )
    if any(row.extrapolated for rows in result.scans for row in rows):
        rates.plot([], [], ":", color=MUTED, label="extrapolated")
    rates.plot([], [], "o", color=MUTED, label="picked, with its 95% interval; an arrow is a limit")
    if limit := result.limits.false_per_day:
        rates.axhline(limit, color=MUTED, linestyle="--", label="limit")
        fluxes.axvline(limit, color=MUTED, linestyle="--")
    label = "False triggers a satellite and day"
    highest = 1.3 * max(each.threshold for each in result.candidates)
    rates.set(yscale="log", ylim=_RATES_PER_DAY, xlabel="Threshold", ylabel=label)
    rates.set(title="False triggers", xlim=(None, highest))
    fluxes.set(
        xscale="log", xlim=_RATES_PER_DAY, ylim=(0, 1.08 * fluxes.get_ylim()[1]), xlabel=label
    )
    fluxes.set(ylabel="Flux at 50% efficiency (ph/cm²/s)", title="Sensitivity: lower is better")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


@styled()
def efficiency_figure(candidates: list[CandidateFigures], with_network: bool) -> Figure:
    """The points are the measured shares, and the curves the fits that give the flux at 50%."""
    figure = new_figure(4.4)
    panels = figure.subplots(1, 1 + with_network, sharey=True, squeeze=False)[0]
    kinds = (("satellite", "", "One satellite"), ("network", "network_", "Any satellite"))
    for axes, (who, prefix, title) in zip(panels, kinds, strict=False):
        for index, each in enumerate(candidates):
            colour = COLOURS[index % len(COLOURS)]
            flux, share = (
                np.array([getattr(point, key) for point in each.efficiency])
                for key in ("flux", who)
            )
            label = plain(each.title) if who == "satellite" else None
            axes.plot(flux, share, "o", color=colour, markersize=4, label=label)
            if half := getattr(each, f"{prefix}flux50"):
                fine = np.geomspace(flux[0], flux[-1], 200)
                slope = getattr(each, f"{prefix}efficiency_slope")
                axes.plot(fine, (1 + np.tanh(slope * np.log(fine / half) / 2)) / 2, color=colour)
        axes.set(xscale="log", xlabel="Peak flux (ph/cm²/s)", ylabel="Efficiency", title=title)
        axes.xaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    figure.legend(loc="outside lower center", ncols=3)
    return figure
