"""The budget: figures, and their margins against the limits."""

from pathlib import Path
from typing import Any

import numpy as np

from flightsw.clock import ticks
from flightsw.packets.curves import Product
from groundsim.core.progress import Progress, silent
from groundsim.core.seeds import child_seed
from groundsim.detector.geometry import AREA_CM2
from groundsim.emulator.algorithms import source_file
from groundsim.emulator.network import Emulation
from groundsim.emulator.world import World
from groundsim.formats.results import (
    SUMMARY,
    check_destination,
    staged,
    stamped,
    write_csv,
    write_json,
)
from groundsim.scenario.loading import changed, input_files, scenario_text
from groundsim.scenario.model import Scenario
from groundsim.studies.budget.trials import RATE_KEYS, any_trial, record_trial
from groundsim.studies.campaign import Campaign, campaign

_KG_A_PLATE = _W_A_PLATE = 20.0  # the paper's figures for 3600 cm2
_DAY_S = 86400.0
_NOTICES_A_RECORD = 6
_SEARCHED = 2


def budget(
    scenario: Scenario,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Check a scenario's telemetry against the limits in `scenario.budget`, and write the results to `out`."""
    from groundsim.report.budget_page import write_budget_page

    check_destination(Path(out))
    stated_s = (
        None
        if scenario.duration_s == Scenario.model_fields["duration_s"].default
        else scenario.duration_s
    )
    duration_s = scenario.budget.duration_s or stated_s or _DAY_S
    within = {
        key: [each for each in scenario.model_dump()[key] if each["time_s"] < duration_s]
        for key in ("burst", "particle")
    }
    scenario = changed(scenario, duration_s=duration_s, **within)
    world = Emulation(
        World(scenario)
    ).world  # building it checks all input before the workers start
    inputs = [*input_files(scenario), source_file(scenario.trigger.algorithm)]
    with campaign(
        Path(out), workers=workers, scheduler=scheduler, progress=progress, inputs=inputs
    ) as trials:
        summary = _measure(trials, world)
        with staged(Path(out), "budget") as folder:
            (folder / "scenario.toml").write_text(scenario_text(scenario), encoding="utf-8")
            world.export_timetable(
                folder / "contacts.ion",
                world.timeline.epoch_tick + ticks(duration_s + scenario.network.drain_s),
            )
            for name in ("checks", "satellites", "links", "records"):
                write_csv(folder / f"{name}.csv", summary[name])
            write_budget_page(folder / "report.html", scenario, summary)
            write_json(folder / SUMMARY, summary)
    return summary


def _measure(trials: Campaign, world: World) -> dict[str, Any]:
    scenario, count = world.scenario, world.scenario.budget.samples
    notice_seeds = [child_seed(scenario.seed, "notice", number) for number in range(count)]
    record_seeds = [
        child_seed(scenario.seed, "record", number)
        for number in range(max(1, count // _NOTICES_A_RECORD))
    ]
    found = trials.map(
        "Sampling records", record_trial, [(scenario, seed) for seed in record_seeds]
    )
    sampled = {seed: record for seed, record in zip(record_seeds, found, strict=True) if record}
    # A contact plan brings its own rates, so there is none to vary.
    slowest = sorted(sampled, key=lambda seed: -sampled[seed]["full_data_s"])[:_SEARCHED]
    searches = [
        (seed, kind)
        for kind in RATE_KEYS
        for seed in slowest
        if scenario.network.contact_plan is None
    ]
    tasks: list[tuple[Any, ...]] = [("long", scenario), ("compression", scenario)]
    tasks += [("rate", scenario, *each) for each in searches] + [
        ("notice", scenario, seed) for seed in notice_seeds
    ]
    day, compression, *rest = trials.map("Emulating", any_trial, tasks)
    rates, notices = rest[: len(searches)], rest[len(searches) :]
    records = [each | {"source": "watch"} for each in day["records"]] + [
        each | {"source": "sample"} for each in sampled.values()
    ]
    # A burst with no notice counts with the time at which the emulation gave up, and never as in time.
    never_s = max(scenario.network.drain_s, 2 * scenario.budget.first_notice_s)
    first_notice_s = sorted(
        never_s if each["first_notice_s"] is None else each["first_notice_s"] for each in notices
    )
    plates = (
        max(float(satellite.response.area_cm2.sum()) for satellite in world.fleet.equipped)
        / AREA_CM2
    )
    figures = {
        "first_notice_s": float(np.quantile(first_notice_s, 0.95, method="higher")),
        "full_data_s": max((each["full_data_s"] for each in records), default=never_s),
        "quick_look_bytes": max(each["quick_look_bytes"] for each in notices),
        "burst_bytes": max((each["full_data_bytes"] for each in records), default=0),
        "storage_bytes": max(each["storage_high_water_bytes"] for each in day["satellites"]),
        "link_use": max(day["link_use"].values()),
        "lost_packets": day["packets"]["made"] - day["packets"]["delivered"],
        "mass_kg": _KG_A_PLATE * plates,
        "power_w": _W_A_PLATE * plates,
    }
    limits = scenario.budget.model_dump() | {"storage_bytes": scenario.downlink.storage_bytes}
    checks = [
        {
            "name": name,
            "value": value,
            "limit": limits[name],
            "ok": value <= limits[name],
            "margin": 1 - value / limits[name] if limits[name] else None,
        }
        for name, value in figures.items()
        if limits[name] is not None
    ]
    lowest = {
        kind: _lowest_rate(
            scenario, kind, day["link_use"][kind], rates[number * len(slowest) :][: len(slowest)]
        )
        for number, kind in enumerate(RATE_KEYS)
        if rates
    }
    return stamped(
        {
            "ok": all(check["ok"] for check in checks),
            "checks": checks,
            **compression,
            "duration_s": scenario.duration_s,
            "bursts": day["bursts"],
            "mass_kg": figures["mass_kg"],
            "power_w": figures["power_w"],
            "bottleneck": _bottleneck(scenario, checks, lowest, day["links"]),
            "lowest_rates": lowest,
            "first_notice_s": first_notice_s,
            "bursts_without_notice": sum(each["first_notice_s"] is None for each in notices),
            "bytes_by_product": {
                name: sum(each[name] for each in day["satellites"])
                for name in (product.name.lower() for product in Product)
            },
            **{key: day[key] for key in ("link_use", "packets", "satellites", "links")},
            "records": records,
        }
    )


def _lowest_rate(
    scenario: Scenario, kind: str, use: float, searched: list[dict[str, Any]]
) -> dict[str, Any]:
    """One kind of link must serve each burst that was searched, and also keep up with the whole watch."""
    sustained = getattr(scenario.network, RATE_KEYS[kind]) * use / scenario.budget.link_use
    return max(
        [*searched, {"bytes_per_s": sustained, "below_it": "link_use"}],
        key=lambda each: np.inf if each["bytes_per_s"] is None else each["bytes_per_s"],
    )


def _bottleneck(
    scenario: Scenario,
    checks: list[dict[str, Any]],
    lowest: dict[str, Any],
    links: list[dict[str, Any]],
) -> dict[str, Any]:
    """The check with the least margin, the kind of link with the least rate to spare, and the busiest link."""
    needs = {
        kind: each["bytes_per_s"] / getattr(scenario.network, RATE_KEYS[kind])
        for kind, each in lowest.items()
        if each["bytes_per_s"]
    }
    busiest = max(links, key=lambda link: link["bytes"], default=None)
    return {
        "check": min(
            checks,
            key=lambda check: (check["ok"], 1 if check["margin"] is None else check["margin"]),
        )["name"],
        "link_kind": max(needs, key=lambda kind: needs[kind], default=None),
        "busiest_link": busiest and f"{busiest['sender']} to {busiest['receiver']}",
    }
