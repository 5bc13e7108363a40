"""What a scenario loads into each satellite's flight computer."""

from flightsw.computer import FlightConfig
from flightsw.recorder import RecordConfig
from groundsim.detector.geometry import OWN_PLATES
from groundsim.emulator.algorithms import algorithm_factory
from groundsim.emulator.hardware import hardware_of
from groundsim.emulator.timeline import Timeline
from groundsim.orbits.constellation import Satellite
from groundsim.scenario.model import Scenario


def flight_config(
    scenario: Scenario,
    timeline: Timeline,
    number: int,
    satellite: Satellite,
) -> FlightConfig:
    downlink, trigger, response = scenario.downlink, scenario.trigger, satellite.response
    hardware = hardware_of(scenario.detector, satellite.geometry)
    analyser = hardware.analyser
    # Each count stands for the pulses outside the channels too.
    dead_per_count_s = analyser.scintillator.dead_s * analyser.pulses_per_count
    # The number of one of the paper's detectors is all the calibration that the ground needs.
    geometry = OWN_PLATES if hardware.channels else satellite.geometry
    return FlightConfig(
        number=number,
        name=satellite.name,
        geometry=geometry,
        calibration=hardware.design.to_bytes() if geometry == OWN_PLATES else b"",
        opaque=hardware.opaque,
        plates=response.names,
        channels=response.channels,
        area_cm2=float(response.area_cm2.max()),
        bin_ticks=timeline.bin_ticks,
        dead_per_count_ns=round(dead_per_count_s * 1e9),
        pile_up_ns=round(analyser.pile_up_loss_s * 1e9),
        clock_sigma_s=scenario.detector.clock_sigma_s,
        algorithm=algorithm_factory(trigger.algorithm, trigger.parameters),
        threshold=trigger.threshold,
        veto=trigger.veto,
        record=RecordConfig(
            downlink.policy,
            downlink.quick_look_s,
            downlink.before_s,
            downlink.after_s,
            downlink.quick_look_bytes,
        ),
        housekeeping_s=downlink.housekeeping_s,
        watch_from=timeline.watch_tick,
        simulated=True,
    )
