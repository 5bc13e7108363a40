"""The report of one run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from flightsw.clock import TICKS_PER_S
from flightsw.numeric import Floats
from flightsw.packets.curves import Product
from flightsw.trigger.veto import Veto
from groundsim.curve import LightCurve, Sums
from groundsim.ground.events import Event
from groundsim.report.page import (
    ASSUMED,
    BLUE,
    GREEN,
    INK,
    MUTED,
    ORANGE,
    RED,
    Section,
    describe,
    new_figure,
    number,
    plain,
    styled,
    write_page,
)
from groundsim.report.sky import sky_figure
from groundsim.studies.run import Outcome
from groundsim.vectors import from_radec

_MOST_EVENTS_DRAWN = 5
_MOST_ROWS = 60
_TRIGGER_MARK: dict[str, Any] = {"marker": "v", "color": GREEN, "linestyle": "", "markersize": 7}
_VETO_MARK: dict[str, Any] = {"marker": "X", "color": RED, "linestyle": "", "markersize": 8}
_PRODUCT_COLOURS = {Product.QUICK_LOOK: ORANGE, Product.FULL_RECORD: BLUE, Product.CONTINUOUS: MUTED}


def write_run_page(path: Path, outcome: Outcome, summary: dict[str, Any], first: Section | None = None) -> None:
    world = outcome.emulation.world
    truths = {each["event"]: each for each in summary["injected"]}
    localized = [at for at, event in enumerate(outcome.events) if event.localization]
    sections = [first] if first else []
    for at in localized[:_MOST_EVENTS_DRAWN]:
        sections += _event_sections(outcome, at, summary["events"][at], truths.get(outcome.events[at].id))
    sections.append(_overview(outcome, summary))
    tiles = [("Events localised", f"{len(localized)} of {len(outcome.events)}")]
    if localized:
        event = summary["events"][localized[0]]
        tiles = [
            ("RA, Dec", f"{event['ra_deg']:.2f}°, {event['dec_deg']:+.2f}°"),
            ("Error radius, 68%", number(event["radius68_deg"], "°", 2)),
            ("Miss", number(truths.get(event["id"], {}).get("miss_deg"), "°", 2)),
            ("First notice", number(event["first_notice_s"], " s")),
        ]
    tiles += [
        ("Vetoes", str(sum(summary["vetoes"].values()))),
        ("Telemetry", number(summary["telemetry_bytes"] / 1e3, " kB")),
    ]
    title = f"Burst {outcome.events[localized[0]].id}" if len(localized) == 1 else f"{len(localized)} bursts localised"
    write_page(path, title, describe(world.scenario, len(world.equipped)), tiles, sections)


def _event_sections(
    outcome: Outcome, at: int, listed: dict[str, Any], injected: dict[str, Any] | None
) -> list[Section]:
    event = outcome.events[at]
    assert event.localization is not None
    truth = from_radec(injected["ra_deg"], injected["dec_deg"]) if injected else None
    rows = [
        [
            name,
            f"{part['ra_deg']:.3f}",
            f"{part['dec_deg']:+.3f}",
            number(part["radius68_deg"]),
            number(part["area90_deg2"]),
            number((injected or {}).get(miss)),
        ]
        for name, part, miss in (
            (listed["method"], listed, "miss_deg"),
            ("timing", listed.get("timing"), "timing_miss_deg"),
        )
        if part
    ]
    header = ["Method", "RA (deg)", "Dec (deg)", "68% radius (deg)", "90% area (deg²)", "Miss (deg)"]
    notices = [
        [number(each["after_s"]), f"{each['ra_deg']:.3f}", f"{each['dec_deg']:+.3f}", number(each["radius68_deg"])]
        for each in listed["notices"]
    ]
    return [
        Section(
            f"Position of {event.id}", "", [(header, rows)], [sky_figure(event.localization, truth)], listed["warnings"]
        ),
        Section(
            "Light curves",
            "From the downlinked packets, less the background: all plates on the left, the lit ones on the right.",
            [],
            [_curves_figure(outcome, event)],
        ),
        Section(
            "Relay",
            "",
            [(["Notice after (s)", "RA (deg)", "Dec (deg)", "68% radius (deg)"], notices)],
            [_relay_figure(outcome, at)],
        ),
    ]


def _overview(outcome: Outcome, summary: dict[str, Any]) -> Section:
    world = outcome.emulation.world
    events = [
        [
            each["id"],
            " ".join(each["triggered"]),
            f"localised to {number(each['radius68_deg'])}°"
            if each["localized"]
            else f"not localised: {each['reason']}",
        ]
        for each in summary["events"]
    ]
    bursts = [
        [
            number(each["time_s"]),
            number(each["peak_flux"]),
            number(each["t90_s"]),
            each["event"] or "no trigger",
            number(each["miss_deg"]),
        ]
        for each in summary["injected"]
    ]
    vetoes = [
        [f"{world.seconds(each.fired):.3f}", each.satellite, number(each.significance), each.veto.name.lower()]
        for each in sorted(outcome.archive.reports)
        if each.veto is not Veto.NONE
    ]
    tables: list[Any] = [
        (["Event", "Triggered", "Outcome"], events),
        (["Burst injected at (s)", "Peak flux (ph/cm²/s)", "T90 (s)", "Event", "Miss (deg)"], bursts),
        (["Vetoed at (s)", "Satellite", "Sigma", "Reason"], vetoes),
        ([f"Packets {fate.replace('_', ' ')}" for fate in summary["packets"]], [list(summary["packets"].values())]),
    ]
    cut = [f"Long tables show their first {_MOST_ROWS} rows."] * any(len(rows) > _MOST_ROWS for _, rows in tables)
    text = "" if events else "No satellite triggered, so there is nothing to localise."
    return Section(
        "The whole run", text, [(header, rows[:_MOST_ROWS]) for header, rows in tables if rows], [], [*cut, ASSUMED]
    )


def _excess(curve: LightCurve, edges_s: Floats) -> Floats:
    """Each plate's rate above a smooth trend, with NaN in gaps."""
    counts, exposure = np.diff(Sums(curve).up_to(edges_s), axis=1)
    rates = np.where(exposure > 0.2 * (edges_s[1] - edges_s[0]), counts / np.maximum(exposure, 1e-12), np.nan)
    position = np.linspace(-1, 1, len(rates))
    for rate in rates.T:
        rows = np.isfinite(rate)
        for _ in range(3 if rows.sum() > 20 else 0):
            rate -= np.polyval(np.polyfit(position[rows], rate[rows], 1 + 2 * (np.ptp(edges_s) > 60)), position)
            rows &= rate < 1.5 * rate[rows].std()
    return np.asarray(rates)


@styled()  # type: ignore[untyped-decorator]
def _curves_figure(outcome: Outcome, event: Event) -> Figure:
    assert event.observation is not None and event.localization is not None
    views, epoch = event.observation.views, event.observation.epoch_tick
    figure = new_figure(1.3 + 0.36 * len(views))
    whole, near = figure.subplots(1, 2, sharey=True)
    spans = (
        (min(view.curve.start_s[0] for view in views), max(view.curve.stop_s[-1] for view in views)),
        event.localization.window_s,
    )
    for axes, (first_s, last_s), steps in zip((whole, near), spans, (500, 70), strict=True):
        first_s, last_s = (first_s - 0.15, last_s + 0.15) if axes is near else (first_s, last_s)
        bin_s = float(views[0].curve.width_s.min())
        edges_s = np.arange(first_s, last_s + bin_s, bin_s * np.ceil((last_s - first_s) / steps / bin_s))
        rates = [_excess(view.curve, edges_s) for view in views]
        if axes is near:  # the plates that face away would add only noise
            rates = [
                rate[
                    :,
                    np.nansum(rate, axis=0) >= min(0.3 * np.nansum(rate, axis=0).max(), np.nansum(rate, axis=0).max()),
                ]
                for rate in rates
            ]
        rates = [rate.sum(axis=1) for rate in rates]
        scale = max(
            float(np.nanmedian([np.nan_to_num(rate).max() for rate in rates])) * 1.25,
            1.0,
            7 * float(np.nanmedian(abs(np.concatenate(rates)))),
        )
        for row, (view, rate) in enumerate(zip(views, rates, strict=True)):
            axes.stairs(np.clip(rate / scale, -0.4, 1.1) - row, edges_s, baseline=None, color=BLUE, linewidth=0.8)
            for report in outcome.archive.reports:
                time_s = (report.fired - epoch) / TICKS_PER_S
                if report.satellite == view.name and first_s <= time_s <= last_s:
                    axes.plot(time_s, 0.3 - row, **(_TRIGGER_MARK if report.veto is Veto.NONE else _VETO_MARK))
        axes.set(xlim=(first_s, last_s), xlabel="Time from the first trigger (s)")
        axes.set_title(f"{'The record' if axes is whole else 'The burst'} (one row is {scale / 1e3:.2g} kcounts/s)")
    whole.set_yticks(-np.arange(len(views)), [plain(view.name) for view in views])
    handles = [Line2D([], [], label="trigger", **_TRIGGER_MARK), Line2D([], [], label="vetoed", **_VETO_MARK)]
    figure.legend(handles=handles, loc="outside lower center", ncols=2)
    return figure


@styled()  # type: ignore[untyped-decorator]
def _relay_figure(outcome: Outcome, at: int) -> Figure:
    """Each satellite has two lanes: sending to a station above, and to another satellite below."""
    emulation, zero = outcome.emulation, outcome.events[at].trigger_tick
    notices_s = [(notice.tick - zero) / TICKS_PER_S for notice in outcome.notices[at]]
    satellites = len(emulation.routers)
    figure = new_figure(1.4 + 0.3 * satellites)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, last_s, title in zip(
        panels, (1.1 * notices_s[0], 1.03 * notices_s[-1]), ("To the first notice", "To the last"), strict=True
    ):
        hops = [
            hop
            for hop in emulation.ledger.hops
            if hop.product in _PRODUCT_COLOURS and hop.stop > zero and hop.start < zero + last_s * TICKS_PER_S
        ]
        for product, colour in reversed(_PRODUCT_COLOURS.items()):
            for down, offset, alpha in ((True, 0.2, 1.0), (False, -0.2, 0.4)):
                chosen = np.array(
                    [
                        (hop.start - zero, hop.stop - zero, hop.sender)
                        for hop in hops
                        if hop.product is product and (hop.receiver >= satellites) == down
                    ]
                ).reshape(-1, 3)
                axes.hlines(
                    offset - chosen[:, 2],
                    chosen[:, 0] / TICKS_PER_S,
                    chosen[:, 1] / TICKS_PER_S,
                    colour,
                    linewidth=6.5,
                    alpha=alpha,
                )
        for time_s in notices_s:
            axes.axvline(time_s, color=INK, linestyle="--", linewidth=1)
        axes.set(xlim=(0, last_s), xlabel="Time from the first trigger (s)", title=title)
    panels[0].set_yticks(-np.arange(satellites), [plain(name) for name in emulation.world.node_names[:satellites]])
    handles: list[Any] = [
        Patch(color=colour, alpha=alpha, label=f"{product.name.lower().replace('_', ' ')} to {where}")
        for product, colour in _PRODUCT_COLOURS.items()
        if any(hop.product is product for hop in hops)
        for where, alpha in (("a station", 1.0), ("a satellite", 0.4))
    ]
    figure.legend(
        handles=[*handles, Line2D([], [], color=INK, linestyle="--", label="notice")],
        loc="outside lower center",
        ncols=5,
    )
    return figure
