"""What a scenario loads into each satellite's flight computer."""

from flightsw.computer import FlightConfig
from flightsw.recorder import RecordConfig
from groundsim.detector.scintillator import BURST, Scintillator, height_rates, pile_up_loss_s
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.emulator.timeline import Timeline
from groundsim.orbits.constellation import Satellite
from groundsim.scenario.model import Scenario


def flight_config(
    scenario: Scenario,
    timeline: Timeline,
    scintillator: Scintillator,
    number: int,
    satellite: Satellite,
) -> FlightConfig:
    downlink, trigger, response = scenario.downlink, scenario.trigger, satellite.response
    # Each count stands for the pulses outside the energy window too.
    dead_per_count_s = scintillator.dead_s * height_rates(scintillator)[BURST].sum()
    return FlightConfig(
        number=number,
        name=satellite.name,
        geometry=satellite.geometry,
        plates=response.names,
        channels=response.channels,
        area_cm2=float(response.area_cm2.max()),
        bin_ticks=timeline.bin_ticks,
        dead_per_count_ns=round(dead_per_count_s * 1e9),
        pile_up_ns=round(pile_up_loss_s(scintillator) * 1e9),
        clock_sigma_s=scenario.detector.clock_sigma_s,
        algorithm=algorithm_factory(trigger.algorithm, trigger.parameters),
        threshold=trigger.threshold,
        veto=trigger.veto,
        record=RecordConfig(
            downlink.policy, downlink.quick_look_s, downlink.before_s, downlink.after_s
        ),
        housekeeping_s=downlink.housekeeping_s,
        watch_from=timeline.watch_tick,
        simulated=True,
    )
