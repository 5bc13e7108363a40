"""The whole design, or that in `GRBNET_RTL`, at its pins and at full scale on the virtual board."""

import os

import numpy as np
import pytest

from flightsw.readout.frames import CLOCK_HZ, NO_PLATE, REPLY, SYNC, Frame, Kind, Status
from flightsw.readout.model import ReadoutModel
from flightsw.readout.protocol import (
    BAND_LOW,
    BANDS,
    REGISTERS,
    STORED_BINS,
    BinTable,
    new_deframer,
)
from flightsw.readout.pulser import due_bins, event_words, in_time_order, setting_words
from hdl_tb import test_plan
from hdl_tb.board.alignment import aligned_model
from hdl_tb.board.host import DirectHost
from hdl_tb.board.virtual import VirtualBoard
from tests.conftest import ROOT
from tests.helpers import front_end_with

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("pins")]
BIN = 36_000


@pytest.fixture
def host():
    return DirectHost(VirtualBoard(4))


@pytest.fixture
def cover(request):
    folder = ROOT / "build/benches/board" / request.node.name
    (folder / test_plan.COVERED_FILE).unlink(missing_ok=True)
    return lambda point, seen=True: test_plan.cover(f"pins.{point}", seen, folder)


def waveforms(samples, seed, noise_lsb=4):
    """Each plate has a rate of its own, and some pulses hit two plates."""
    rng, columns = np.random.default_rng(seed), []
    front_end = front_end_with(f"front_end.noise_lsb={noise_lsb}")
    shared = rng.uniform(0, samples, samples // 4000)
    for plate in range(4):
        times = np.append(rng.uniform(0, samples, samples // (300 + 100 * plate)), shared[plate:])
        energies_kev = 15 * np.exp(rng.uniform(0, 5, len(times)))
        columns.append(front_end.waveform(0, samples, times, energies_kev, rng))
    return np.stack(columns, axis=1)


def pulses_at(samples, *places):
    pps = np.zeros(samples, bool)
    for place in places:
        pps[place : place + 240] = True
    return pps


def played(host, registers, adc, pps):
    """Start the board, play the samples, and require the model's bins. Returns the model."""
    host.play(adc[:1], np.zeros(1, bool))
    assert host.start(registers) == []
    for at in range(0, len(adc), 1 << 20):
        host.play(adc[at : at + (1 << 20)], pps[at : at + (1 << 20)])
    expected, model = aligned_model(REGISTERS.reset_values | registers, adc, pps, host.bins)
    assert len(expected) - 1 <= len(host.bins) > 0
    assert host.bins == expected[: len(host.bins)]
    return model


def streamed(host, registers, words):
    """Play words through the pulser, and require the model's bins."""
    registers = REGISTERS.reset_values | {"use_pulser": 1, "handshake": 1} | registers
    writable = list(registers)[REGISTERS.read_only + 1 :]
    assert host.start({name: registers[name] for name in writable}) == []
    model = ReadoutModel(4, registers)
    expected = model.feed_events(words)
    due = due_bins(words, registers["bin_samples"])
    host.link.stream(words, due, len(expected))
    assert host.link.bins == expected
    return model


@pytest.mark.parametrize("seed", range(4))
def test_every_register_has_its_effect_on_the_pins_samples(host, cover, seed):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return int(rng.integers(low, high + 1))

    second = between(30_000, 50_000)
    registers = {
        "plate_mask": [31, 13, 11, 6][seed],
        "pole": between(3600, 3900),
        "ramp": between(6, 10),
        "span": between(16, 24),
        "peaking": between(10, 15),
        "inspect": between(30, 40),
        "reject": seed % 2,
        "half_life": between(4, 12),
        "dead": between(45, 60),
        "particle_dead": between(130, 300),
        **{f"gain_{plate}": between(4000, 8000) for plate in range(4)},
        **{f"threshold_{plate}": between(15, 30) for plate in range(4)},
        **{f"edge_{number}": between(30, 40) << number for number in range(5)},
        "upper_level": between(700, 1200),
        "veto": int(seed != 1),
        "veto_reach": between(2, 15),
        "count_limit": [65_535, 5][seed == 2],
        "bin_samples": between(6000, 9000),
        "second_samples": second,
        "pps_tolerance": between(1500, 2500),
        "pps_delay": between(1, 255),
        "first_second": between(2**31, 2**32 - 9),
        "first_sample": between(1, 400),
        "spectrum_plate": [0, 2, 3, 1][seed],
        "spectrum_shift": seed,
    }
    adc = waveforms(160_000, seed, noise_lsb=2)
    adc[-3000:] = adc[-3000]  # so that the spectrum gains nothing after the model's last sample
    edges = [second - 1000, 2 * second - 900, 2 * second + 2600, 3 * second + 2700]
    model = played(host, registers, adc, pulses_at(len(adc), *edges))
    assert host.spectrum() == model.spectrum.tolist()
    assert model.spectrum.sum() > 50
    assert any(each.pps_stray for each in host.bins)
    cover("registers")


def test_the_top_bits_of_the_samples_and_of_the_levels_count(host):
    levels = {f"threshold_{plate}": 8500 for plate in range(4)} | {"upper_level": 16_000}
    levels |= {f"edge_{number}": 9000 + 1500 * number for number in range(5)}
    levels |= {f"gain_{plate}": 65_000 for plate in range(4)}
    adc = waveforms(40_000, 7) + 7800
    played(host, {"bin_samples": 9000, "spectrum_plate": 4, **levels}, adc, pulses_at(len(adc)))
    assert BinTable.of(host.bins, 4).counts.sum(axis=(0, 2)).all()
    assert not any(host.spectrum())  # There is no such plate.


def test_a_restart_in_mid_bin_forgets_all_that_went_before(host, cover):
    adc = waveforms(60_000, 5, noise_lsb=1)
    for seed, bin_samples in enumerate((9000, 7000, 8000)):
        played(host, {"bin_samples": bin_samples}, adc, pulses_at(len(adc), 1000 * seed + 100))
        host.board.queue_samples(adc[:9000], np.arange(9000) % 20 == 0)  # busy as it is stopped
        host.link.write("run", 0)
        host.sleep(0.001)
    cover("restart")


def test_a_start_on_a_particle_blinds_a_plate_briefly_and_says_so(host, cover):
    photons = 2000 + 300 * np.arange(110.0)
    front_end, rng = front_end_with(), np.random.default_rng(0)
    adc = np.tile(front_end.waveform(0, BIN + 9000, photons, 0 * photons + 100, rng)[:, None], 4)
    adc[0, 0] = 6000  # The pins hold this from before the start until the samples begin.
    played(host, {"veto": 0}, adc, np.zeros(len(adc), bool))
    (first,) = host.bins
    hit, spared = first.plates[:2]
    assert sum(hit[:4]) == sum(spared[:4]) == len(photons)
    assert first.unsettled == 15
    assert 1000 < spared[-1] - hit[-1] < 2500
    cover("particle_start")


def test_the_pulser_draws_what_the_model_does(host):
    bands = np.arange(BANDS)
    words = [setting_words(BAND_LOW + width, bands, 30 << bands) for width in (0, 1)]
    words += [setting_words(plate, bands, (3000 + 999 * plate) * (bands + 1)) for plate in range(4)]
    words = np.concatenate([*words, event_words([7, 1, NO_PLATE], [0, 300, 0])])
    samples = np.append(np.zeros(len(words) - 3, int), [500, 2000, 100_000])
    for registers in (
        {"seed": 0xDEADBEEF, "pedestal": 15_800, "pole": 3700},
        {"seed": 7, "bin_samples": 900},
    ):
        # The board is stopped with words still waiting, which it must forget.
        host.start({"use_pulser": 1, "handshake": 1})
        host.link.stream(event_words([0] * 9, 99) | 30_000 << 16, np.zeros(9, int), 1)
        model = streamed(host, registers, in_time_order(samples, words))
    assert host.spectrum() == model.spectrum.tolist()


def test_the_events_fifo_takes_its_last_word_and_no_more(host, cover):
    """Bins of 8 samples fill the store at once, and the pulser then waits in its first word."""
    host.start({"use_pulser": 1, "handshake": 1, "bin_samples": 8})

    def offer(sequence, words):
        frame = Frame(Kind.EVENTS, sequence, 0, (200 << 16 | NO_PLATE << 13).to_bytes(4) * words)
        answer = host.board.run(100_000, frame.encode())
        *bins, reply = new_deframer().feed(answer)
        return REPLY.parse(reply.payload).status, len(bins)

    assert {offer(100 + number, 63)[0] for number in range(16)} == {Status.DONE}
    outcomes = [offer(120 + number, words) for number, words in enumerate((18, 17, 1, 0))]
    assert [status for status, _ in outcomes] == [Status.NO_ROOM, Status.DONE] * 2
    assert outcomes[-1][1] == STORED_BINS - 2
    cover("events_full")


def test_a_host_that_pauses_loses_bins_is_told_so_and_goes_on(host, cover):
    host.start({"handshake": 1})
    for pause_s in (0.06, 0.003, 0.003, 0.003):
        host.sleep(pause_s)
        host.link.poll()
    numbers = [each.sample // BIN for each in host.link.bins]
    assert numbers[:STORED_BINS] == list(range(STORED_BINS))
    assert numbers[STORED_BINS] > STORED_BINS and len(numbers) >= STORED_BINS + 2
    assert [each.overflow for each in host.link.bins[: STORED_BINS + 2]] == [0] * STORED_BINS + [
        1,
        0,
    ]
    cover("store_full")


@pytest.mark.parametrize("register", ["u_clock", "u_writable", "u_numbers", "u_spectrum.word_q"])
def test_each_protected_part_reports_its_upsets(host, register):
    host = DirectHost(VirtualBoard(4, for_upsets=True))
    if not (
        name := min((each for each in host.board.flip_flops() if register in each), default="")
    ):
        assert os.environ.get("GRBNET_RTL")
        pytest.skip("this design has other parts")
    assert host.start({"bin_samples": 9000}) == []
    host.board.queue_samples(waveforms(40_000, 8), pulses_at(40_000))
    host.sleep(1e-3)
    for _ in range(2000):  # The spectrum holds a word for only one clock of each pulse.
        host.board.flip(name, 0)
        host.sleep(1 / CLOCK_HZ)
    host.sleep(2e-3)
    found = any(each.upset for each in host.bins), max(host.spectrum()) >= 1 << 31
    assert found == ("spectrum" not in register, "spectrum" in register)


def test_a_stray_sync_byte_is_forgotten(host, cover):
    host.board.run(70_000, bytes([SYNC]))
    answer = host.board.exchange(Frame(Kind.POLL, 99).encode())
    assert [frame.sequence for frame in new_deframer().feed(answer)] == [99]
    assert host.link.read("bad_frames") == 1
    cover("stray_sync")


def test_a_command_during_a_reply_leaves_that_reply_alone(host):
    host.start({"handshake": 1, "bin_samples": 8})
    first, second = (Frame(Kind.READ, 50 + at, 0, bytes([3 - at])).encode() for at in (0, 1))
    damaged = second[:-1] + bytes([second[-1] ^ 1])
    *_, reply = new_deframer().feed(host.board.run(100_000, first + damaged + second))
    assert (reply.sequence, REPLY.parse(reply.payload).value) == (50, 0)
    assert host.link.read("bad_frames") == 1


def test_two_seconds_at_the_default_registers_with_stray_edges(host, cover):
    """The clock is 30 ppm fast, so the pulse at 1 s finds it 360 samples ahead."""
    samples, second = 2 * CLOCK_HZ + 4 * BIN, CLOCK_HZ + 360
    adc = np.resize(waveforms(500_003, 9, noise_lsb=2), (samples, 4))
    edges = [round(time_s * second) - 1000 for time_s in (1, 1.3, 1.6, 2)]
    played(host, {}, adc, pulses_at(samples, *edges))
    assert np.array([each.plates for each in host.bins]).sum(axis=0)[:, [0, -2]].min() > 1000
    starts = [each.second * CLOCK_HZ + each.sample for each in host.bins]
    assert starts == list(range(0, len(starts) * BIN, BIN))
    assert [at for at, each in enumerate(host.bins) if each.pps_stray] == [433, 533]
    assert [at for at, each in enumerate(host.bins) if each.pps_missing] == list(range(334))
    cover("defaults")
    cover("strays")


def test_a_lost_pulse_per_second_stays_flagged_after_its_counters_have_filled(host):
    """The two strays would be a second apart to a counter that wrapped round after 24 bits."""
    second, adc = 1 << 16, np.full((1 << 16, 4), 300)
    host.start({"bin_samples": second, "second_samples": second, "pps_tolerance": 2000})
    pulses = {0: second - 1000, 2: 30_000, 259: 30_000}
    for number in range(264):
        host.play(adc, pulses_at(second, *[pulses[number]] if number in pulses else []))
    assert [at for at, each in enumerate(host.bins) if each.pps_stray] == [2, 259]
    assert len(host.bins) > 262 and all(each.pps_missing for each in host.bins[2:])
    assert (BinTable.of(host.bins[2:], 4).live_samples == second).all()


def test_counters_stop_at_their_widths_in_the_longest_bin(host, cover):
    longest, bands = 2**24 - 1, np.arange(BANDS)
    quick = {"pole": 0, "ramp": 1, "span": 2, "peaking": 1, "inspect": 3, "half_life": 1, "veto": 0}
    quick |= {"dead": 1, "particle_dead": 1, "bin_samples": longest, "second_samples": longest}
    quick |= {f"gain_{plate}": 65_535 for plate in range(4)}
    words = [setting_words(BAND_LOW, bands, [30, 30, 70, 70, 200, 500, 1100, 1100])]
    words += [setting_words(plate, bands, 150_000 // 50**plate * (bands + 1)) for plate in range(3)]
    words = np.concatenate([*words, event_words([NO_PLATE], 0)])
    stream = in_time_order(np.append(np.zeros(len(words) - 1, int), longest + 2), words)
    spectrum = streamed(host, quick, stream).spectrum
    assert host.spectrum() == spectrum.tolist() and spectrum.max() > 2**17
    (record,) = host.link.bins
    assert record.saturated == 1
    cover("counters", set(record.plates[0][:-1]) == {65_535} and record.plates[3][-1] > 2**23)
