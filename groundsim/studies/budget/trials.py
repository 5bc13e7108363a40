"""The emulations behind a budget: one long run, and bursts at sampled times."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.modes import Mode
from flightsw.packets import codec, curves, layouts
from flightsw.packets.curves import Product
from flightsw.recorder import CHUNK_BINS
from groundsim.core.seeds import stream
from groundsim.core.vectors import isotropic, to_radec
from groundsim.emulator.network import Emulation
from groundsim.emulator.timeline import LEAD_IN_S
from groundsim.emulator.world import World
from groundsim.ground.episodes import LULL
from groundsim.scenario.loading import changed
from groundsim.scenario.model import Scenario
from groundsim.sky.population import FLUX_BINS, FLUX_RANGE, draw_flux
from groundsim.studies.backgrounds import MeanBackground
from groundsim.studies.budget.results import (
    LINK_PURPOSES,
    LinkLoad,
    LowestRate,
    NoticeSample,
    Record,
    SatelliteLoad,
    Watch,
)
from groundsim.studies.run import emulate, first_notice_s
from groundsim.studies.snapshot import draws_spectrum

_SHORT_SHARE = 0.17  # of Fermi-GBM's bursts
_QUICK_MARGIN_S = 3.0
_SEARCH_OCTAVES, _SEARCH_STEPS = 6, 6
RATE_KEYS = {"crosslink": "crosslink_bytes_per_s", "downlink": "downlink_bytes_per_s"}


def _random_burst(
    scenario: Scenario,
    rng: np.random.Generator,
    time_s: float,
    fluxes: tuple[float, float],
    shape: str,
) -> dict[str, float | str]:
    ra_deg, dec_deg = to_radec(isotropic(rng))
    return {
        "time_s": time_s,
        "ra_deg": ra_deg,
        "dec_deg": dec_deg,
        "peak_flux": draw_flux(rng, *fluxes),
        "shape": shape,
        "draw_spectrum": draws_spectrum(scenario, shape),
    }


def long_trial(scenario: Scenario) -> Watch:
    """Run the whole watch.

    It has bursts at their rate on top of the scenario's, and the false triggers that come by
    themselves.
    """
    rng, duration_s = stream(scenario.seed, "budget bursts"), scenario.duration_s
    times = rng.uniform(
        0, duration_s, rng.poisson(scenario.budget.bursts_per_day * duration_s / 86400)
    )
    drawn = [
        _random_burst(
            scenario, rng, time_s, FLUX_RANGE, "short" if rng.uniform() < _SHORT_SHARE else "long"
        )
        for time_s in sorted(times.tolist())
    ]
    emulation = Emulation(World(changed(scenario, burst=[*scenario.model_dump()["burst"], *drawn])))
    emulation.run()
    ledger, satellites = emulation.ledger, len(emulation.routers)
    links_used = _link_loads(emulation)
    use = {}
    for kind in RATE_KEYS:
        links = [each for each in ledger.link_capacity if _kind_of(each, satellites) == kind]
        capacity = sum(ledger.link_capacity[link] for link in links)
        carried = sum(ledger.link_bytes[link].total() for link in links)
        use[kind] = carried / capacity if capacity else 0.0
    bursts = len(emulation.world.truth.bursts)
    return Watch(
        bursts, _records(emulation), links_used, use, _satellite_loads(emulation), emulation.fates()
    )


def _kind_of(link: tuple[int, int], satellites: int) -> str:
    sender, receiver = link
    return (
        "uplink" if sender >= satellites else "downlink" if receiver >= satellites else "crosslink"
    )


def _link_loads(emulation: Emulation) -> list[LinkLoad]:
    ledger, names, loads = emulation.ledger, emulation.world.fleet.node_names, []
    for link, carried in sorted(ledger.link_bytes.items()):
        capacity = ledger.link_capacity.get(link)
        loads.append(
            LinkLoad(
                names[link[0]],
                names[link[1]],
                _kind_of(link, len(emulation.routers)),
                **{purpose: carried[purpose] for purpose in LINK_PURPOSES},
                bytes=carried.total(),
                use=carried.total() / capacity if capacity else None,
            )
        )
    return loads


def _satellite_loads(emulation: Emulation) -> list[SatelliteLoad]:
    made: defaultdict[int, Counter[Product]] = defaultdict(Counter)
    for (origin, _), entry in emulation.ledger.entries.items():
        made[origin][entry.product] += len(entry.packet)
    return [
        SatelliteLoad(
            emulation.world.fleet.node_names[node],
            **{product.name.lower(): made[node][product] for product in Product},
            bytes=made[node].total(),
            storage_high_water_bytes=router.store.high_water_bytes,
        )
        for node, router in enumerate(emulation.routers)
    ]


def _records(emulation: Emulation) -> list[Record]:
    """For each trigger that asked for data: how long they took, and one satellite's most bytes.

    Data that never arrive count with the time at which the emulation gave up, and never as in time.
    """
    world, downlink = emulation.world, emulation.world.scenario.downlink
    gave_up = world.timeline.stop_bin * world.timeline.bin_ticks + ticks(
        max(world.scenario.network.drain_s, 2 * world.scenario.budget.full_data_s)
    )
    fired, pieces = [], []
    calibration_bytes: dict[int, int] = {}
    asked: dict[int, int] = {}  # each satellite's latest quick look
    # The background before a quick look is made in the same tick as its pose, but ahead of it.
    entries = sorted(
        emulation.ledger.entries.items(),
        key=lambda item: (item[1].created, codec.kind_of(item[1].packet) is layouts.CURVE),
    )
    for (origin, _), entry in entries:
        packet = (
            codec.decode_checked(entry.packet)
            if entry.product is not Product.HOUSEKEEPING
            else None
        )
        if packet and packet.kind is layouts.TRIGGER:
            fired.append(packet.fields["fired_tick"])
        elif packet and packet.kind is layouts.CALIBRATION:  # It counts with the pose that follows.
            calibration_bytes[origin] = len(entry.packet)
        elif packet and packet.kind in (layouts.CURVE, layouts.POSE):
            start = packet.fields["start_tick" if packet.kind is layouts.CURVE else "pose_tick"]
            size, lost = (
                len(entry.packet) + calibration_bytes.pop(origin, 0),
                entry.delivered is None,
            )
            if entry.product is Product.QUICK_LOOK and packet.kind is layouts.POSE:
                asked[origin] = start
            if entry.product is Product.QUICK_LOOK:  # All its packets go by their trigger's time.
                start = asked.get(origin, start)
            pieces.append((origin, entry.product, start, size, entry.delivered or gave_up, lost))
    origins, products, starts, sizes, delivered, losses = (
        np.array(pieces, np.int64).reshape(-1, 6).T
    )
    records: list[Record] = []
    for tick in sorted(fired):
        if records and world.timeline.seconds(tick) - records[-1].time_s < downlink.quick_look_s:
            continue
        quick = (
            (products == Product.QUICK_LOOK)
            & (starts > tick - ticks(downlink.quick_look_s))
            & (starts < tick + ticks(downlink.quick_look_s))
        )
        full = quick | (
            (products != Product.QUICK_LOOK)
            & (starts > tick - ticks(downlink.before_s))
            & (starts < tick + ticks(downlink.after_s))
        )
        wait_s = [
            float(delivered[rows].max(initial=tick) - tick) / TICKS_PER_S for rows in (quick, full)
        ]
        most = [
            int(np.bincount(origins[rows], sizes[rows]).max(initial=0)) for rows in (quick, full)
        ]
        time_s, complete = world.timeline.seconds(tick), not losses[full].any()
        records.append(Record(time_s, complete, wait_s[0], most[0], wait_s[1], most[1]))
    return records


def _sample(scenario: Scenario, seed: int, whole_record: bool, **sections: Any) -> World:
    """One short burst at a random time of the watch.

    Epoch, plan and faults stay as they are; only that part is run.
    """
    rng, downlink = stream(seed, "sample"), scenario.downlink
    after_s = (
        downlink.quick_look_s + _QUICK_MARGIN_S
        if not whole_record or downlink.policy == "quick_look"
        else downlink.after_s + _QUICK_MARGIN_S
    )
    time_s = rng.uniform(
        min(1.0, scenario.duration_s / 2),
        max(scenario.duration_s - after_s, min(2.0, scenario.duration_s)),
    )
    burst = _random_burst(scenario, rng, time_s, (FLUX_BINS[0][0], FLUX_BINS[-1][1]), "short")
    sample = changed(
        scenario, seed=seed, duration_s=time_s + after_s, burst=[burst], particle=[], **sections
    )
    return World(
        sample, start_s=time_s - 1 - max(0.0, downlink.before_s - LEAD_IN_S) * whole_record
    )


def notice_trial(scenario: Scenario, seed: int) -> NoticeSample:
    """The first notice, with the real ground segment.

    The record is cut short, as it waits behind the quick look anyway.
    """
    outcome = emulate(_sample(scenario, seed, False, downlink={"before_s": 5.0}))
    event, records = outcome.event_of(0), _records(outcome.emulation)
    most = max((each.quick_look_bytes for each in records), default=0)
    notice_s, fates = first_notice_s(event) if event else None, outcome.emulation.fates()
    blinded = any(each.mode for own in outcome.mode_reports.values() for each in own)
    return NoticeSample(
        notice_s, most, notice_s is None and blinded and fates["delivered"] == fates["made"]
    )


def record_trial(scenario: Scenario, seed: int) -> Record | None:
    """One burst's whole record; None if no satellite triggered."""
    emulation = Emulation(_sample(scenario, seed, True))
    emulation.run()
    onset_s = emulation.world.truth.bursts[0].onset_s
    return next((record for record in _records(emulation) if record.time_s > onset_s - 1), None)


def rate_trial(scenario: Scenario, seed: int, kind: str) -> LowestRate:
    """Find the lowest rate of one kind of link at which one burst is in time.

    Also say what breaks just below that rate.
    """
    limits, usual = scenario.budget, getattr(scenario.network, RATE_KEYS[kind])

    def broken(rate: float) -> str | None:
        network = {
            RATE_KEYS[kind]: rate,
            "drain_s": min(scenario.network.drain_s, limits.full_data_s),
        }
        record = record_trial(changed(scenario, network=network), seed)
        if record is None:
            return "first_notice_s"
        if not record.complete or record.full_data_s > limits.full_data_s:
            return "full_data_s"
        # The first notice needs no more than all the quick looks, so this errs on the safe side.
        return (
            "first_notice_s"
            if record.quick_look_s + LULL / TICKS_PER_S + scenario.ground.processing_s
            > limits.first_notice_s
            else None
        )

    cause = broken(usual)
    low, high = (
        (usual, min(usual * 2**_SEARCH_OCTAVES, 1e9))
        if cause
        else (max(usual / 2**_SEARCH_OCTAVES, 1.0), usual)
    )
    if cause and broken(high):
        return LowestRate(None, cause)
    for _ in range(_SEARCH_STEPS):
        middle = math.sqrt(low * high)
        if fault := broken(middle):
            low, cause = middle, fault
        else:
            high = middle
    return LowestRate(high, cause)


def compression_trial(scenario: Scenario) -> float:
    """Payload bits for each background count.

    They are measured in full-record packets from all satellites, at times spread over the watch.
    Times out of science mode are passed over. It is 0 if there are no others.
    """
    world = World(changed(scenario, burst=[], particle=[], fault=[]))
    bits = samples = 0
    for satellite in world.fleet.equipped:
        instrument = world.instrument(satellite)
        firsts = np.linspace(world.timeline.first_bin, world.timeline.stop_bin, 48, dtype=int)
        modes = MeanBackground.of(world, satellite, firsts * world.timeline.bin_s).mode
        for first in firsts[modes == Mode.SCIENCE].tolist():
            (bins,) = instrument.frames(first, first + CHUNK_BINS)
            bits += 8 * len(
                curves.pack(bins, Product.FULL_RECORD, world.timeline.bin_ticks, 0)["counts"]
            )
            samples += bins.counts.size
    return bits / max(samples, 1)
