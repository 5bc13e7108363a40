from dataclasses import replace

import numpy as np
import pytest

from flightsw.readout.grb1.model import ReadoutModel, pack_events
from flightsw.readout.versions import GRB1
from groundsim.detector.event_readout import EventReadout
from groundsim.hil.registers import board_registers
from groundsim.hil.stimulus import grb1_words
from groundsim.studies.boards import front_end_of
from tests.helpers import world


@pytest.mark.parametrize(
    ("scintillator", "flux", "top_kev"),
    [("csi", 0.01, 150), ("csi", 30, 150), ("gagg", 30, 150), ("csi", 30, 1000)],
)
def test_the_event_readout_agrees_with_the_fpga_model(scintillator, flux, top_kev):
    quiet = [f"environment.{source}=0" for source in ("showers", "afterglows", "belts")]
    burst = f"burst=[{{time_s=0, shape='gaussian', width_s=100, peak_flux={flux}}}]"
    sky = world(
        "environment.preset=meo",
        *quiet,
        "duration_s=400",
        burst,
        f"detector.scintillator={scintillator}",
        "detector.response=cosine",
        f"detector.channels_kev=[25, {top_kev}]",
    )
    satellite = sky.fleet.equipped[1]
    first = (sky.timeline.epoch_tick + 299_500_000) // 3000
    bins = 600
    analyser = sky.truth.hardware(satellite).analyser
    registers = GRB1.registers.reset_values | board_registers(
        GRB1, analyser, front_end_of(sky.scenario), 36_000, first, pulsed=True
    )
    records = ReadoutModel(4, registers).feed_events(
        grb1_words(
            sky.truth.scene(satellite).illumination(first, bins),
            analyser,
            sky.plate_streams(satellite, "board"),
            first,
        )
    )
    # The times that whole samples amount to, for pulses that arrive anywhere within a sample.
    samples = {
        f"{name}_s": registers[name] - 0.5 for name in ("peaking", "dead", "particle_dead")
    } | {"veto_s": registers["veto_reach"] + 0.5}
    rounded = replace(
        analyser.scintillator, **{name: count / 12e6 for name, count in samples.items()}
    )
    streams = sky.plate_streams(satellite, "test")
    readout = EventReadout(replace(analyser, scintillator=rounded), streams)
    counts, particles, live_samples = np.array([record.plates for record in records]).transpose(
        2, 0, 1
    )
    event = readout.read(first, sky.truth.scene(satellite).illumination(first, bins))
    assert len(records) == bins
    assert not any(record.pps_missing for record in records)
    for board, emulated in ((counts, event.counts[:, :, 0]), (particles, event.particles)):
        assert (
            abs(board.sum(axis=0) - emulated.sum(axis=0)) < 3.5 * np.sqrt(2 * emulated.sum(axis=0))
        ).all()
    # The board counts the whole sample in which a pulse starts as live; on average the pulse came
    # halfway through it.
    live_us = (live_samples - 0.5 * (counts + particles)).mean(axis=0) / 12
    assert live_us == pytest.approx(3000 - event.dead_ticks.mean(axis=0), rel=0.006)
    assert counts.var(axis=0) == pytest.approx(event.counts[:, :, 0].var(axis=0), rel=0.28)


def test_the_model_does_not_depend_on_how_events_are_cut():
    rng = np.random.default_rng(0)
    words = pack_events(
        np.cumsum(rng.choice([0, 3, 50, 70_000], 300, p=[0.3, 0.3, 0.39, 0.01])) + 1,
        rng.integers(8, size=300),
        rng.integers(1500, size=300),
    )
    registers = GRB1.registers.reset_values | {"bin_samples": 500}
    model = ReadoutModel(3, registers)
    assert (
        [record for word in words for record in model.feed_events(word[None])]
        == ReadoutModel(3, registers).feed_events(words)
        != []
    )
