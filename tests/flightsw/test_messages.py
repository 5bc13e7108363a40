from dataclasses import replace

import numpy as np
import pytest

from flightsw import messages
from flightsw.bins import Bins
from flightsw.computer import FlightComputer
from flightsw.messages import (
    CrosslinkOut,
    EndOfBins,
    MessageError,
    OrbitAttitude,
    OrbitAttitudeRequest,
    PacketIn,
    PacketOut,
    Sleep,
    StoreStatus,
    Time,
)
from flightsw.packets import codec, curves, layouts
from flightsw.packets.curves import Product
from groundsim.emulator.network import Emulation
from tests.helpers import emulated, flight_config_of, world

ONE_BIN = Bins(5, np.array([[[1, 2], [3, 65535]]]), np.array([[4, 5]]), np.array([[6, 7]]))


@pytest.mark.parametrize(
    ("message", "wire"),
    [
        (Time(2**64 - 1), "02 ffffffffffffffff"),
        (PacketIn(1, b"ab"), "04 0000000000000001 00000002 6162"),
        (StoreStatus(0, 258), "05 0000000000000000 0000000000000102"),
        (EndOfBins(), "06"),
        (PacketOut(b"a", Product.FULL_RECORD, True), "81 00000001 61 02 01"),
        (OrbitAttitudeRequest(3), "82 0000000000000003"),
        (CrosslinkOut(b"a", 255), "84 00000001 61 ff"),
        (Sleep(None), "83 0000000000000000"),
        (ONE_BIN, "01 0000000000000005 0001 02 02 0001 0002 0003 ffff 0004 0005 0006 0007"),
    ],
)
def test_the_wire_bytes(message, wire):
    assert messages.encode(message) == bytes.fromhex(wire)
    back = messages.decode(bytes.fromhex(wire))
    assert (type(back), messages.encode(back)) == (type(message), bytes.fromhex(wire))


@pytest.mark.parametrize("wire", ["", "7f", "02 00", "06 00", "81 00000001 61 09 01"])
def test_bytes_that_are_no_message_are_refused(wire):
    with pytest.raises(MessageError):
        messages.decode(bytes.fromhex(wire))


@pytest.mark.parametrize(
    "message", [Time(2**64), Time(-1), Bins(5, ONE_BIN.counts + 1, *[ONE_BIN.particles] * 2)]
)
def test_a_value_beyond_its_field_is_refused(message):
    with pytest.raises(MessageError):
        messages.encode(message)


def test_a_computer_that_gets_only_bytes_sends_the_same_packets():
    numbers = set()

    class BehindAWire:
        def __init__(self, config):
            self._computer = FlightComputer(config)

        def receive(self, message):
            sent = messages.encode(message)
            answers = [
                messages.encode(each) for each in self._computer.receive(messages.decode(sent))
            ]
            numbers.update(each[0] for each in (sent, *answers))
            return [messages.decode(each) for each in answers]

    settings = (
        "environment.preset=meo",
        "constellation.equipped=['A1', 'B3', 'C5']",
        "burst.peak_flux=5",
        "downlink.housekeeping_s=5",
        "command=[{parameter='threshold', value=7}]",
        "fault=[{kind='reboot', satellite='C5', time_s=1, duration_s=2}]",
    )
    emulation = Emulation(world(*settings), boot=BehindAWire)
    emulation.run()
    assert emulation.ledger.arrivals == emulated(*settings).ledger.arrivals
    assert numbers == set(messages.LAYOUTS)


def triggered_computer(channels):
    """A computer that has seen a burst in its last channel, and the counts that it was given."""
    counts = np.random.default_rng(0).poisson(40 / channels, (8192, 4, channels))
    counts[5000:5030, 0, -1] += 60
    setup = replace(flight_config_of().setup, channels=channels, patterns=None)
    computer, nothing = FlightComputer(flight_config_of(setup=setup)), np.zeros((4096, 4), int)
    for first in (0, 4096):
        computer.receive(Bins(first, counts[first : first + 4096], nothing, nothing))
    return computer, counts


def level_flight(tick):
    return OrbitAttitude(tick, (3e4, 0, 0), (0, 3, 0), (0, 0, 0, 1), (0, 0, 0))


def test_the_computer_asks_again_until_it_gets_the_orbit_of_the_right_tick():
    computer, _ = triggered_computer(1)
    report, *_, request = computer.receive(Time(15_100_000))
    assert (codec.kind_of(report.packet), report.broadcast) == (layouts.TRIGGER, True)
    assert computer.receive(level_flight(request.tick + 1)) == [request]
    assert computer.receive(Time(15_200_000)) == [request]
    pose = computer.receive(level_flight(request.tick))[0]
    assert codec.decode(pose.packet).fields["pose_tick"] == request.tick


def test_channels_pass_through_trigger_ring_buffer_and_packets():
    computer, counts = triggered_computer(3)
    answers = computer.receive(Time(24_000_000))
    while isinstance(answers[-1], OrbitAttitudeRequest):
        answers += computer.receive(level_flight(answers[-1].tick))
    packets = [codec.decode(each.packet) for each in answers if isinstance(each, PacketOut)]
    fine = [curves.unpack(each.fields) for each in packets if each.fields.get("summed") == 1]
    assert len(fine) > 10
    for segment in fine:
        first = segment.start_tick // 3000
        assert np.array_equal(segment.counts, counts[first : first + len(segment.counts)])
