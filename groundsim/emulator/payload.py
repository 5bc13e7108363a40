"""One satellite's platform as SimPy processes: it drives the flight computer with messages."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import simpy
from scipy.spatial.transform import Rotation

from flightsw.bins import Bins
from flightsw.clock import TICKS_PER_S
from flightsw.config import FlightConfig
from flightsw.messages import (
    CrosslinkOut,
    EndOfBins,
    Input,
    OrbitAttitude,
    OrbitAttitudeRequest,
    PacketIn,
    PacketOut,
    Processor,
    Sleep,
    StoreStatus,
    Time,
)
from flightsw.relay.store import Store
from groundsim.emulator.links import Process
from groundsim.emulator.timeline import BinTimeline
from groundsim.spacecraft.model import Spacecraft

Boot = Callable[[FlightConfig], Processor]

# SimPy runs the events of one tick in the order of these priorities. The links have 0 and 1.
_READOUT_FIRST = -1
_AGENDA_LAST = 2


class Alarm(simpy.Event):
    """A timeout with a priority, so that ties do not depend on when each alarm was set."""

    def __init__(self, env: simpy.Environment, tick: int, priority: int) -> None:
        super().__init__(env)
        self._ok = True
        self._value = None
        env.schedule(self, simpy.events.EventPriority(priority), max(0, tick - int(env.now)))


class Payload:
    """The packet store outlives a reboot. All that the flight computer holds does not."""

    def __init__(
        self,
        env: simpy.Environment,
        satellite: Spacecraft,
        config: FlightConfig,
        boot: Boot,
        frames: Iterator[Bins],
        store: Store,
        send: Callable[[int, PacketOut | CrosslinkOut], None],
    ) -> None:
        self._env = env
        self._satellite = satellite
        self._config = config
        self._boot = boot
        self._frames = frames
        self._store = store
        self._send = send
        self._boots = 0
        self._computer: Processor | None = None
        self._due: int | None = None  # when the computer next wants the time
        self._alarm_at: int | None = None
        self._watching = True
        self._switch_on()

    @property
    def busy(self) -> bool:
        return self._watching or self._due is not None

    @property
    def _now(self) -> int:
        return int(self._env.now)

    def receive(self, packet: bytes) -> None:
        """Pass on a telecommand, or another satellite's packet."""
        self._tell(PacketIn(self._now, packet))

    def read_out(self, timeline: BinTimeline, downtimes: Sequence[tuple[int, int]]) -> Process:
        """Hand over each block of bins as it begins. `downtimes` are the ticks without power."""
        bin_ticks, block_bins = timeline.bin_ticks, self._satellite.detector.block_bins
        off = [(first // bin_ticks, -(-last // bin_ticks)) for first, last in downtimes]
        for frame in self._frames:
            switches = {edge for pair in off for edge in pair if frame.first < edge < frame.stop}
            edges = sorted({*range(frame.first, frame.stop, block_bins), *switches, frame.stop})
            for first, stop in itertools.pairwise(edges):
                yield Alarm(self._env, first * bin_ticks, _READOUT_FIRST)
                if any(down <= first < up for down, up in off):
                    self._computer = self._due = None
                    continue
                if self._computer is None:
                    self._switch_on()
                self._tell(frame.between(first, stop))
        yield Alarm(self._env, timeline.stop_bin * bin_ticks, _READOUT_FIRST)
        self._watching = False
        self._tell(EndOfBins())

    def _switch_on(self) -> None:
        watch_from = max(self._config.watch_from, self._now)
        config = replace(self._config, watch_from=watch_from, boot_count=self._boots)
        self._computer = self._boot(config)
        self._boots += 1

    def _tell(self, *messages: Input) -> None:
        """Talk with the computer until it sleeps. Then queue its packets, and set its alarm."""
        if self._computer is None:
            return
        waiting = list(messages)
        packets = []
        while waiting:
            for answer in self._computer.receive(waiting.pop(0)):
                match answer:
                    case PacketOut() | CrosslinkOut():
                        packets.append(answer)
                    case OrbitAttitudeRequest():
                        waiting.insert(0, self._orbit_attitude(answer.tick))
                    case Sleep():
                        self._due = answer.until
        for packet in packets:
            self._send(self._config.number, packet)
        if self._due is not None and (self._alarm_at is None or self._due < self._alarm_at):
            self._alarm_at = max(self._due, self._now)
            alarm = Alarm(self._env, self._due, _AGENDA_LAST + self._config.number)
            alarm.callbacks.append(self._wake)

    def _wake(self, _: simpy.Event) -> None:
        if self._alarm_at != self._now:
            return  # an earlier alarm took this one's place
        self._alarm_at = None
        status = StoreStatus(self._store.used_bytes, self._store.high_water_bytes)
        self._tell(status, Time(self._now))

    def _orbit_attitude(self, tick: int) -> OrbitAttitude:
        gst_s = tick / TICKS_PER_S
        (position,), (velocity,), (axes,) = self._satellite.orbit_attitude(np.array([gst_s]))
        quaternion = Rotation.from_matrix(axes).as_quat()
        spin = self._satellite.spin_deg_s(gst_s)
        vectors = (position, velocity, quaternion, spin)
        return OrbitAttitude(tick, *(tuple(each.tolist()) for each in vectors))
