"""Seeded schedules of mishaps for the live ground, each judged against the undisturbed stream.

A schedule delays and repeats packets, and adds some with wild time stamps. The ground then lives
several lives on one folder, each in a forked process. All but the last end badly: by SIGKILL
between two of its file operations, on a full disk, or with a closed line. After each, the source
goes on where the journal ends, steps back, or sends everything again. What it sends again comes at
once, as from a store, or at its first pace, which delays the rest of the stream by as much.
"""

import bisect
import functools
import itertools
import json
import os
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from flightsw.clock import TICKS_PER_S, ticks
from flightsw.packets import codec, layouts
from groundsim.core.errors import InputError
from groundsim.core.result_folder import JOURNAL
from groundsim.core.timescale import parse_utc
from groundsim.emulator.network import Emulation
from groundsim.emulator.world import World
from groundsim.ground.notices import retracted_by
from groundsim.ground.segment import Settings
from groundsim.scenario.loading import load_scenario
from groundsim.studies.ground.live import LiveGround, journal_of, live_folder

Stream = list[tuple[int, bytes]]  # each packet, after its tick of arrival
SETTINGS = Settings(method="timing", hold_s=120, clock="stopwatch")
# A burst of two episodes, another from elsewhere, and a trigger that only one satellite has.
_SCENARIO = (
    "constellation.equipped=['A1', 'A5', 'B3', 'C1']",
    "detector.bin_ms=12",
    "environment.preset=paper",
    "duration_s=100",
    "downlink={before_s=8, after_s=8}",
    "coincidence.enabled=false",
    "trigger={veto=false, flicker=0.001}",
    "particle=[{kind='afterglow', time_s=85, pulses=3000}]",
    "burst=[{time_s=8, peak_flux=8}, {time_s=16, peak_flux=8},"
    " {time_s=55, peak_flux=8, ra_deg=20, dec_deg=50}]",
)
_COMPARED = ("trigger_utc", "triggered", "localized", "ra_deg", "dec_deg", "area90_deg2", "delays")
_WILD_S = (540.0, 86400.0, 3.2e7, -3.2e7)
_FILE_OPERATIONS = ("open", "os.rename", "os.mkdir", "os.remove")


@dataclass(frozen=True)
class Outcome:
    mishaps: dict[str, int]
    faults: list[str]


@functools.cache
def undisturbed() -> Stream:
    emulation = Emulation(World(load_scenario(settings=_SCENARIO)))
    emulation.run()
    return [(each.tick, each.packet) for each in emulation.ledger.arrivals]


@functools.cache
def expected_events() -> list[dict[str, Any]]:
    """This also loads the kernels, which the forked lives then inherit."""
    with tempfile.TemporaryDirectory() as out:
        live(Path(out), undisturbed(), 0)
        return _events(Path(out))


def live(out: Path, stream: Stream, skip: int, stop: int | None = None) -> None:
    """One life of the ground, on the bytes of a stream from `skip` to `stop`."""
    with live_folder(out) as folder, journal_of(folder) as journal:
        ground = LiveGround(folder, journal, SETTINGS, lambda path: None)
        ground.catch_up()
        at, started = 0, None
        for tick, packet in stream:
            if data := packet[max(skip - at, 0) : None if stop is None else max(stop - at, 0)]:
                started = started or tick
                journal.append(data)
                ground.receive((tick - started) / TICKS_PER_S, data)
            at += len(packet)
        ground.finish()


def try_schedule(seed: int) -> Outcome:
    rng, mishaps, expected = np.random.default_rng([28, seed]), Counter[str](), expected_events()
    stream = _disturbed(rng, mishaps)
    size, skip, said = sum(len(packet) for _, packet in stream), 0, dict[Path, bytes]()
    faults, first, keeps_pace = [], stream[0][0], bool(seed % 2)
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        for ending in [
            *rng.choice(["kill", "kill", "full disk", "closed"], rng.integers(1, 5)),
            "",
        ]:
            before = _journal_bytes(out)
            if not (child := os.fork()):
                _life(out, stream, skip, str(ending), rng)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if status not in (0, {"kill": -signal.SIGKILL, "full disk": 2}.get(ending)):
                faults.append(f"a life ended with the status {status}")
            mishaps[str(ending)] += bool(status) or ending == "closed"
            rng = np.random.default_rng(rng.integers(1 << 62))  # The child has used this one.
            reached = min(skip + _journal_bytes(out) - before, size)
            skip = int(rng.choice([reached, reached, rng.integers(reached + 1), 0]))
            if ending and skip < reached:
                mishaps["replay"] += 1
                stream = _sent_again(stream, skip, reached, keeps_pace)
            for path in out.glob("events/*/notice-*.json"):
                if said.setdefault(path, path.read_bytes()) != path.read_bytes():
                    faults.append(f"{path.name} was changed")
        if _events(out) != expected:
            faults.append("the events differ")
        faults += _faults_of_notices(out, first, stream[-1][0])
    return Outcome({key: count for key, count in mishaps.items() if count}, faults)


def _sent_again(stream: Stream, skip: int, reached: int, keeps_pace: bool) -> Stream:
    """The true times of arrival, once the source has gone back from one byte to another."""
    ends = list(itertools.accumulate(len(packet) for _, packet in stream))
    now = stream[bisect.bisect_left(ends, reached)][0]
    lag = now - stream[bisect.bisect_right(ends, skip)][0] if keeps_pace else 0
    return [(max(tick + lag, now), packet) for tick, packet in stream]


def _life(out: Path, stream: Stream, skip: int, ending: str, rng: np.random.Generator) -> NoReturn:
    size, status = sum(len(packet) for _, packet in stream), 1
    try:
        warnings.simplefilter("ignore")
        if ending == "kill":
            left = itertools.count(int(np.exp(rng.uniform(np.log(5), np.log(1500)))), -1)

            def kill_in_time(event: str, arguments: object) -> None:
                if event in _FILE_OPERATIONS and not next(left):
                    os.kill(os.getpid(), signal.SIGKILL)

            sys.addaudithook(kill_in_time)
        elif ending == "full disk":  # No file may grow beyond this.
            most = int(rng.integers(1, _journal_bytes(out) + size))
            resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
        live(out, stream, skip, int(rng.integers(skip, size + 1)) if ending == "closed" else None)
        status = 0
    except InputError:
        status = 2
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _disturbed(rng: np.random.Generator, mishaps: Counter[str]) -> Stream:
    def delay() -> int:
        return ticks(float(np.exp(rng.uniform(0, np.log(3 * 3600)))))

    packets = [codec.decode(data) for _, data in undisturbed()]
    # An outage holds up all of one satellite's packets, or all of one kind.
    held_up = {each: delay() * (rng.random() < 0.15) for each in (*range(4), *layouts.KINDS)}
    late_share, twice_share = rng.choice([0, 0.01, 0.05], 2)
    stream = []
    for (tick, data), packet in zip(undisturbed(), packets, strict=True):
        later = held_up[packet.satellite] + held_up[packet.kind]
        later += delay() * (rng.random() < late_share)
        stream.append((tick + later, data))
        mishaps["late packet"] += bool(later)
        if rng.random() < twice_share:
            stream.append((tick + later + delay(), data))
            mishaps["duplicate"] += 1
    stream.sort(key=lambda each: each[0])
    housekeeping = [each for each in packets if each.kind is layouts.HOUSEKEEPING]
    for satellite in rng.permutation(4)[: rng.integers(3)].tolist():
        model = next(each for each in housekeeping if each.satellite == satellite)
        tick = stream[rng.choice([0, rng.integers(len(stream))])][0]
        made = tick + ticks(float(rng.choice(_WILD_S)))
        wild = codec.Encoder(satellite).encode(model.kind, made, **model.fields)
        stream.insert(bisect.bisect_left([each for each, _ in stream], tick), (tick, wild))
        mishaps["wild stamp"] += 1
    return stream


def _journal_bytes(out: Path) -> int:
    return (out / JOURNAL).stat().st_size if (out / JOURNAL).exists() else 0


def _events(out: Path) -> list[dict[str, Any]]:
    events = json.loads((out / "summary.json").read_text())["events"]
    return [{key: event.get(key) for key in _COMPARED} for event in events]


def _faults_of_notices(out: Path, first: int, last: int) -> list[str]:
    """They are read as a subscriber would read them."""
    summary, faults = json.loads((out / "summary.json").read_text()), []
    events = {each["id"]: each for each in summary["events"]}
    listed = [*events, *(each for event in events.values() for each in event.get("merged", ()))]
    if sorted(listed) != sorted(each.name for each in (out / "events").iterdir()):
        faults.append("the summary does not list each event of the folder once")
    for folder in (out / "events").iterdir():
        count, event = len(list(folder.glob("notice-*.json"))), events.get(folder.name, {})
        notices = [json.loads((folder / f"notice-{n + 1}.json").read_text()) for n in range(count)]
        retracted = {number for each in notices for number in retracted_by(each)}
        standing = [each for each in notices if "ra" in each]
        standing = [each for each in standing if each["record_number"] not in retracted]
        latest = json.loads((folder / "notice.json").read_text()) if notices else {}
        said = [(each.get("ra"), each.get("dec"), each["additional_info"]) for each in notices]
        dates = [parse_utc(each["alert_datetime"]) for each in notices]
        checks = {
            "stands for no event, or an event has none": bool(standing) == ("ra_deg" in event),
            "is not the highest": latest.get("record_number", 0) == count,
            "repeats the one before": all(a != b for a, b in itertools.pairwise(said)),
            "has a wild date": all(first <= each <= last + ticks(120) for each in dates),
            "is not the event's position": not (standing and "ra_deg" in event)
            or abs(latest.get("dec", 99) - event["dec_deg"]) <= 0.02 * event["radius68_deg"],
        }
        faults += [f"a notice of {folder.name} {text}" for text, ok in checks.items() if not ok]
    return faults
