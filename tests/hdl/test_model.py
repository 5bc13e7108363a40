from dataclasses import replace

import numpy as np
import pytest

from flightsw.readout import shaping
from flightsw.readout.frames import CLOCK_HZ, Frame, Kind
from flightsw.readout.model import ReadoutModel
from flightsw.readout.protocol import BAND_LOW, CHANCE_BITS, REGISTERS, new_deframer
from flightsw.readout.pulser import Pulser, delays_of, event_words, in_time_order, setting_words
from groundsim.core.errors import InputError
from groundsim.hil.registers import board_registers
from groundsim.hil.stimulus import pulser_words
from groundsim.spacecraft.detector.analyser import Analyser
from groundsim.spacecraft.detector.scintillator import SCINTILLATORS
from groundsim.studies.common.boards import front_end_of
from tests.helpers import front_end_with, world

EDGES_KEV = (25, 50, 100, 300, 1000)


def set_up_for(scintillator, *settings, **chosen):
    front_end = front_end_with(f"detector.scintillator={scintillator}", *settings)
    analyser = Analyser(SCINTILLATORS[scintillator], EDGES_KEV)
    values = board_registers(analyser, front_end, 36_000, 0, pulsed=False, chosen=chosen)
    return front_end, values


def test_the_values_at_reset_are_those_for_csi():
    assert set_up_for("csi")[1].items() <= REGISTERS.reset_values.items()


@pytest.mark.parametrize(
    ("chosen", "words"),
    [
        ({"treshold_1": 9}, "did you mean 'threshold_1'"),
        ({"ramp": 32}, "0 to 31"),
        ({"run": 1}, "no setting"),
    ],
)
def test_a_register_that_does_not_exist_or_fit_is_refused(chosen, words):
    with pytest.raises(InputError, match=words):
        set_up_for("csi", **chosen)


def test_the_shaper_is_a_convolution_with_a_trapezoid():
    adc = np.random.default_rng(0).integers(1 << 14, size=200_000).astype(np.uint16)
    level = shaping.shape(adc, 3000, 7, 23, 9000, shaping.shaper_state())
    kernel = np.convolve(np.convolve([1, -3000 / 4096], np.ones(7)), np.ones(23))
    expected = 16 * 9000 / 65_536 * np.convolve(adc, kernel)[: len(adc) - 6]
    # Each of the 7 * 23 steps in a sum is rounded by under one unit.
    assert np.abs(level[206:] - expected[200:]).max() < 7 * 23 * 9000 / 65_536


@pytest.mark.parametrize(
    "crystal",
    [
        ["csi"],
        ["nai"],
        ["gagg"],
        ["nai", "front_end.rise_ns=0"],
        ["csi", "front_end.decay_ns=680", "front_end.slow_share=0.36"],
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("energy_kev", [40, 150, 900])
def test_real_pulses_are_counted_at_their_energy(crystal, energy_kev):
    (front_end, registers), rng = set_up_for(*crystal), np.random.default_rng(energy_kev)
    times, shift = 1000 + 300 * np.arange(1000) + rng.random(1000), 2 * (energy_kev > 200)
    adc = front_end.waveform(0, 360_001, times, np.full(1000, float(energy_kev)), rng)
    model = ReadoutModel(1, registers | {"spectrum_shift": shift})
    records = model.feed_samples(adc[:, None], np.zeros(len(adc), bool))
    assert 950 <= sum(sum(each.plates[0][:4]) for each in records) <= 1005
    heights_kev = (np.arange(256) + 0.5) * 2**shift
    assert np.average(heights_kev, weights=model.spectrum) == pytest.approx(energy_kev, rel=0.05)


def test_the_waveform_has_the_mean_pulse_and_the_crystals_resolution():
    front_end = replace(set_up_for("csi")[0], noise_lsb=0, drift_lsb=0, lsb_per_kev=10)
    times, rng = 200.0 * np.arange(4000), np.random.default_rng(0)
    pulses = (
        front_end.waveform(0, 800_000, times, np.full(4000, 60.0), rng).reshape(-1, 200) - 256.0
    )
    ends_s = (np.arange(200) + 1) / CLOCK_HZ
    shape = np.exp(-ends_s / 1e-6) - np.exp(-ends_s / 167e-9)
    assert pulses.mean(axis=0) == pytest.approx(600 * shape / shape.max(), abs=8)
    assert 2.355 * pulses.sum(axis=1).std() / pulses.sum(axis=1).mean() == pytest.approx(
        0.25, rel=0.04
    )


def test_a_saturating_pulse_undershoots_by_its_share_of_the_clipped_charge():
    front_end = replace(set_up_for("nai")[0], noise_lsb=0, drift_lsb=0, pedestal_lsb=4000)
    plain, undershooting = (
        replace(front_end, undershoot=share).waveform(
            0, 1000, np.array([5.0]), np.array([4e4]), np.random.default_rng(0)
        )
        for share in (0, 0.05)
    )
    clipped = 4e4 * front_end.charge_per_kev - (plain - 4000.0).sum()
    assert plain.max() == 16_383 and undershooting.min() < 3950
    assert plain.sum() - float(undershooting.sum()) == pytest.approx(0.05 * clipped, rel=0.08)


def test_the_pulsers_draws_are_independent_from_sample_to_sample_and_plate_to_plate():
    chance, samples = 0.01, 2_000_000
    words = [setting_words(BAND_LOW, range(8), 9)]
    words += [setting_words(plate, [7], round(chance * 2**CHANCE_BITS)) for plate in range(4)]
    words = np.concatenate([*words, event_words([6], 0)])
    stream = in_time_order(np.append(np.zeros(len(words) - 1, int), samples), words)
    hits = Pulser(4, 0, 0, 12_345).play(stream)[0] > 0
    assert hits.mean(axis=0) == pytest.approx(chance, rel=0.03)
    pairs = [(hits[lag:].T * 1.0) @ hits[: samples - lag] for lag in range(1, 9)]
    pairs = np.append(pairs, ((hits.T * 1.0) @ hits)[np.triu_indices(4, 1)])
    assert np.abs(pairs - samples * chance**2).max() < 4.2 * np.sqrt(samples * chance**2)


def test_words_are_played_at_their_samples_however_long_the_waits():
    rng = np.random.default_rng(0)
    samples = np.cumsum(rng.choice([0, 1, 32_766, 32_767, 32_768, 65_534, 100_000], 200))
    words = np.where(rng.random(200) < 0.5, setting_words(1, 2, 3), event_words(2, 7))
    stream = in_time_order(samples, words)
    real = (stream >> 31 == 1) | (stream & 0x1FFF > 0)
    assert np.cumsum(delays_of(stream))[real].tolist() == samples.tolist()
    assert np.array_equal((stream - (delays_of(stream) << 16))[real], words)


@pytest.mark.parametrize("sent", [False, True])
@pytest.mark.parametrize("preset", ["meo", "paper"])
def test_counts_over_live_time_give_the_skys_rate_in_each_channel(preset, sent):
    quiet = [f"environment.{source}=0" for source in ("showers", "afterglows")]
    sky = world(
        f"environment.preset={preset}",
        "detector.response=cosine",
        "burst=[]",
        *quiet,
        *["detector.channels_kev=[25, 50, 150]"] * (preset == "meo"),
    )
    satellite, first = sky.fleet.equipped[1], sky.timeline.epoch_tick // 3000 + 1
    analyser, light = (
        satellite.detector.analyser,
        sky.truth.scene(satellite).illumination(first, 400),
    )
    registers = board_registers(
        analyser,
        front_end_of(sky.scenario.front_end, satellite.detector),
        36_000,
        first,
        pulsed=True,
    )
    words = pulser_words(
        light, analyser, registers, sky.plate_streams(satellite, "board") if sent else None
    )
    records = ReadoutModel(4, registers).feed_events(words)
    assert [each.second * CLOCK_HZ + each.sample for each in records] == [
        36_000 * (first + at) for at in range(400)
    ]
    assert not records[-1].pps_missing and not any(each.pps_stray for each in records)
    *counts, piled, _, live = np.array([each.plates for each in records]).sum(axis=(0, 1))
    channels = len(analyser.edges_kev) - 1
    found = np.array(counts[:channels]) * (1 + piled / sum(counts)) / live * CLOCK_HZ
    true = analyser.pulse_rates(light, np.arange(400)).mean(axis=(0, 1))[1 : channels + 1]
    assert found == pytest.approx(true, rel=0.05)


def test_the_model_does_not_depend_on_how_events_are_cut():
    rng = np.random.default_rng(0)
    samples = np.cumsum(rng.choice([0, 3, 50, 70_000], 300, p=[0.3, 0.3, 0.39, 0.01]))
    words = in_time_order(
        samples, event_words(rng.integers(8, size=300), rng.integers(1500, size=300))
    )
    registers = REGISTERS.reset_values | {"bin_samples": 500}
    model = ReadoutModel(3, registers)
    by_word = [record for word in words for record in model.feed_events(word[None])]
    assert by_word == ReadoutModel(3, registers).feed_events(words) != []


def test_frames_are_found_in_noise_however_the_bytes_arrive():
    frames = [Frame(Kind.REPLY, number, 0, b"\xa5" * 6) for number in range(20)]
    stream = b"".join(
        np.random.default_rng(number).bytes(number) + frame.encode()[: number % 9] + frame.encode()
        for number, frame in enumerate(frames)
    )
    deframer = new_deframer()
    assert [frame for byte in stream for frame in deframer.feed(bytes([byte]))] == frames
    assert Frame(Kind.READ, 7, 1, b"\x02").encode()[:-2] == bytes.fromhex("a5 02 07 01 01 02")
