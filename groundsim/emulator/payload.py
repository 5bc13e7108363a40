"""One satellite's payload as SimPy processes: the readout that feeds its flight computer, and its agenda."""

import itertools
from collections.abc import Callable

import numpy as np
import simpy
from scipy.spatial.transform import Rotation

from flightsw.clock import TICKS_PER_S
from flightsw.computer import FlightComputer, FlightConfig, Outgoing, Pose
from flightsw.recorder import RecordConfig
from flightsw.relay.bundles import Bundle, Purpose
from flightsw.relay.store import Store
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.emulator.links import Process
from groundsim.emulator.world import Readout, World
from groundsim.sky.scintillator import BURST, height_rates, pile_up_loss_s

_READOUT_FIRST = -1  # SimPy runs the events of one tick in the order of these priorities; links have 0 and 1
_AGENDA_LAST = 2


class _Alarm(simpy.Event):
    """A timeout with a priority. Ties between satellites then do not depend on when each alarm was set."""

    def __init__(self, env: simpy.Environment, tick: int, priority: int) -> None:
        super().__init__(env)
        self._ok, self._value = True, None
        env.schedule(self, simpy.events.EventPriority(priority), max(0, tick - int(env.now)))


class Payload:
    def __init__(
        self,
        env: simpy.Environment,
        world: World,
        number: int,
        store: Store,
        readout: Readout,
        send: Callable[[int, Outgoing], None],
    ) -> None:
        self._env, self._world, self._number, self._store, self._send = env, world, number, store, send
        self._satellite = world.satellites[number]
        self.scene = world.scene(self._satellite)
        self._config = flight_config(world, number)
        self._boots = 0
        self._computer: FlightComputer | None = self._boot()
        self._alarm_at: int | None = None
        self._watching = True
        env.process(self._read_out(readout))

    @property
    def busy(self) -> bool:
        return self._watching or (self._computer is not None and self._computer.next_due() is not None)

    def hear(self, bundle: Bundle) -> None:
        now = int(self._env.now)
        if self._computer is None:
            return
        if bundle.purpose is Purpose.REQUEST:
            self._computer.hear_request(bundle.payload, now)
        else:
            for reply in self._computer.hear_command(bundle.payload, now):
                self._send(self._number, reply)
        self._set_alarm()

    def _boot(self) -> FlightComputer:
        """The packet store outlives a reboot; the ring buffer, the background estimate and telecommands do not."""
        self._boots += 1
        return FlightComputer(
            self._config, self._navigate, self._store, max(self._world.watch_tick, int(self._env.now)), self._boots - 1
        )

    def _navigate(self, tick: int) -> Pose:
        position, velocity, axes = self._satellite.pose(np.array([tick / TICKS_PER_S]))
        return Pose(
            position[0],
            velocity[0],
            Rotation.from_matrix(axes[0]).as_quat(),
            self._satellite.spin_deg_s(tick / TICKS_PER_S),
        )

    def _read_out(self, readout: Readout) -> Process:
        world, block = self._world, self._world.scenario.detector.block_bins
        downtimes = [
            (first // world.bin_ticks, -(-last // world.bin_ticks))
            for first, last in world.faults.downtimes(self._number)
        ]
        for frame in world.frames(self.scene, readout, world.first_bin, world.stop_bin):
            changes = {edge for downtime in downtimes for edge in downtime if frame.first < edge < frame.stop}
            for first, stop in itertools.pairwise(
                sorted({*range(frame.first, frame.stop, block), *changes, frame.stop})
            ):
                yield _Alarm(self._env, first * world.bin_ticks, _READOUT_FIRST)
                if any(down <= first < up for down, up in downtimes):
                    self._computer = None
                    continue
                self._computer = self._computer or self._boot()
                self._computer.ingest(frame.between(first, stop))
                self._set_alarm()
        yield _Alarm(self._env, world.stop_bin * world.bin_ticks, _READOUT_FIRST)
        if self._computer is not None:
            self._computer.stop_watching()
        self._watching = False
        self._set_alarm()

    def _set_alarm(self) -> None:
        due = self._computer.next_due() if self._computer else None
        if due is not None and (self._alarm_at is None or due < self._alarm_at):
            self._alarm_at = max(due, int(self._env.now))
            _Alarm(self._env, due, _AGENDA_LAST + self._number).callbacks.append(self._work)

    def _work(self, _: simpy.Event) -> None:
        if self._alarm_at != self._env.now:
            return  # an earlier alarm took this one's place
        self._alarm_at = None
        for outgoing in self._computer.advance(int(self._env.now)) if self._computer else ():
            self._send(self._number, outgoing)
        self._set_alarm()


def flight_config(world: World, number: int) -> FlightConfig:
    scenario, satellite = world.scenario, world.satellites[number]
    downlink, trigger = scenario.downlink, scenario.trigger
    # Each count stands for the pulses outside the window too.
    dead_per_count_s = world.scintillator.dead_s * height_rates(world.scintillator)[BURST].sum()
    return FlightConfig(
        number=number,
        name=satellite.name,
        geometry=satellite.geometry,
        plates=satellite.plates.names,
        area_cm2=float(satellite.plates.area_cm2.max()),
        bin_ticks=world.bin_ticks,
        dead_per_count_ns=round(dead_per_count_s * 1e9),
        pile_up_ns=round(pile_up_loss_s(world.scintillator) * 1e9),
        clock_sigma_s=scenario.detector.clock_sigma_s,
        algorithm=algorithm_factory(trigger.algorithm, trigger.parameters),
        threshold=trigger.threshold,
        veto=trigger.veto,
        record=RecordConfig(downlink.policy, downlink.quick_look_s, downlink.before_s, downlink.after_s),
        housekeeping_s=downlink.housekeeping_s,
    )
