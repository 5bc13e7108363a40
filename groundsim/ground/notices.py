"""When the ground speaks, and what it says: GCN notices, first from the quick look and then updated."""

from dataclasses import replace
from typing import Any, NamedTuple

from flightsw.clock import ticks
from flightsw.packets.curves import Product
from groundsim.ground.archive import Archive, Piece
from groundsim.ground.events import Event, Settings, examine
from groundsim.localize.locate import Localization
from groundsim.orbits.timescale import format_utc

LULL = ticks(2.5)  # the ground acts when quick looks have stopped coming for this long
_PATIENCE = ticks(20)  # or when it has waited this long
_QUICK_LOOK_REACH = ticks(10)
_MOST_TRIES = 6


class Notice(NamedTuple):
    tick: int
    localization: Localization


def pieces_of(archive: Archive, event: Event) -> list[Piece]:
    return [
        piece for satellite in list(archive.pieces) for piece in archive.overlapping(satellite, event.first, event.last)
    ]


def replay_notices(archive: Archive, event: Event, settings: Settings) -> list[Notice]:
    """The notices of a localised event, each from only what had arrived by its tick. The last has all the data."""
    assert event.localization is not None
    pieces = pieces_of(archive, event)
    complete = max(piece.received for piece in pieces)
    heard = min(report.received for report in event.reports)
    arrivals = sorted(
        max(piece.received, heard)
        for piece in pieces
        if piece.fields["product"] == Product.QUICK_LOOK
        and piece.start < event.reports[-1].fired + _QUICK_LOOK_REACH
        and piece.fields["summed"] == 1
    )
    tries, waiting_since = [], None
    for arrival, following in zip(arrivals, [*arrivals[1:], None], strict=True) if arrivals else ():
        waiting_since = waiting_since or arrival
        act = min(arrival + LULL, waiting_since + _PATIENCE)
        if following is None or following > act:
            tries.append(act)
            waiting_since = None
    notices: list[Notice] = []
    for tick in tries[:_MOST_TRIES]:
        known = replace(event, reports=tuple(report for report in event.reports if report.received <= tick))
        found = examine(archive, known, settings, tick).localization if tick < complete else None
        if found and (
            not notices or found.skymap.area_deg2(0.9) < 0.8 * notices[-1].localization.skymap.area_deg2(0.9)
        ):
            notices.append(Notice(tick, found))
    return [*notices, Notice(max(complete, heard) + LULL, event.localization)]


def gcn_notice(event: Event, notice: Notice, number: int, skymap: str) -> dict[str, Any]:
    """A notice that validates against GCN's core schemas. `number` counts from 1."""
    figures = notice.localization.summary()
    loudest = max(event.reports, key=lambda report: report.significance)
    return {
        "alert_datetime": format_utc(notice.tick),
        "alert_tense": "injection",
        "alert_type": "initial" if number == 1 else "update",
        "mission": "Galileo",
        "instrument": "grbnet",
        "record_number": number,
        "messenger": "EM",
        "spectral_band": [25, 150],
        "id": [event.id],
        "trigger_time": format_utc(event.trigger_tick),
        "trigger_type": "rate",
        "rate_snr": loudest.significance,
        "rate_duration": loudest.window / 1e6,
        "ra": figures["ra_deg"],
        "dec": figures["dec_deg"],
        "ra_dec_error": notice.localization.skymap.enclosing_radius_deg(0.9),
        "containment_probability": 0.9,
        "systematic_included": notice.localization.method == "joint",
        "healpix_url": skymap,
        "additional_info": (
            f"Method {figures['method']}, with {', '.join(figures['satellites'])}. The 90% region covers "
            f"{figures['area90_deg2']:.3g} deg2."
        ),
    }
