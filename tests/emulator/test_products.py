from collections import Counter

import pytest

from flightsw.packets import codec, layouts
from flightsw.packets.curves import Product
from flightsw.recorder import RecordConfig, Recorder
from groundsim.emulator.flight_config import flight_config
from groundsim.studies.run.study import emulate
from tests.helpers import emulated, world

SPIKE = "shape='gaussian', width_s=0.02"


def largest_bytes(emulation, product):
    """Of any satellite's product. Each quick look has one pose."""
    sizes, poses = Counter(), Counter()
    for (origin, _), entry in emulation.ledger.entries.items():
        if entry.product is product:
            sizes[origin] += len(entry.packet)
            poses[origin] += codec.decode_checked(entry.packet).kind is layouts.POSE
    return max(sizes.values()), max(poses.values())


@pytest.mark.parametrize(
    "settings",
    [
        [],
        ["burst.peak_flux=1000"],
        ["detector.bin_ms=0.5", "detector.geometry=5"],
        ["environment.diffuse=30", "burst.peak_flux=30"],
        ["detector.channels_kev=[20, 30, 50, 80, 120, 200, 300, 500, 1000]"],
        [f"burst=[{{time_s=10, {SPIKE}}}, {{time_s=12.7, {SPIKE}}}]"],
    ],
)
@pytest.mark.slow
def test_a_quick_look_keeps_to_10_kb(settings):
    usual = ["environment.preset=meo", "downlink.policy=quick_look", "duration_s=18"]
    emulation = emulated(*usual, "constellation.equipped=['A1', 'B3']", *settings)
    size, quick_looks = largest_bytes(emulation, Product.QUICK_LOOK)
    assert quick_looks == 1
    assert 3000 < size <= 10_000


@pytest.mark.parametrize("policy", ["full", "continuous"])
def test_the_later_pulses_of_a_burst_share_its_quick_look(policy):
    pulses = ", ".join(f"{{time_s={time_s}, {SPIKE}}}" for time_s in (10, 12.7, 17.5, 26, 33))
    settings = [f"burst=[{pulses}]", "duration_s=38", "constellation.equipped=['A1', 'B3']"]
    emulation = emulated("environment.preset=meo", f"downlink.policy={policy}", *settings)
    size, quick_looks = largest_bytes(emulation, Product.QUICK_LOOK)
    assert quick_looks == 1
    assert 7500 < size <= 10_000


@pytest.mark.parametrize("burst_s", [21, 27])
def test_a_storm_on_one_satellite_does_not_deny_a_burst_its_quick_look(burst_s):
    storm = "fault=[{kind='trigger_storm', satellite='A1', every_s=6}]"
    settings = [storm, f"burst=[{{time_s={burst_s}, {SPIKE}}}]", "duration_s=34"]
    settings += ["environment.preset=meo", "constellation.equipped=['A1', 'B3', 'C5']"]
    emulation = emulated(*settings)
    tick, covering = emulation.world.timeline.tick_at(burst_s), set()
    for (origin, _), entry in emulation.ledger.entries.items():
        packet = codec.decode_checked(entry.packet)
        if entry.product is Product.QUICK_LOOK and packet.kind is layouts.POSE:
            covering |= {origin} if abs(packet.fields["pose_tick"] - tick) < 1e6 else set()
    assert len(covering) == 3


def test_a_chain_of_triggers_gets_a_quick_look_every_minute():
    recorder = Recorder(RecordConfig(quick_look_bytes=10_000), 3000)
    answers = {each: recorder.on_trigger(each * 10**6, 0, 1, 0) for each in range(100, 240, 5)}
    products = {each: {request.product for request in own} for each, own in answers.items()}
    assert [each for each in products if Product.QUICK_LOOK in products[each]] == [100, 165, 230]


def test_a_slow_trigger_that_is_heard_late_shares_the_quick_look():
    recorder = Recorder(RecordConfig(quick_look_bytes=10_000), 3000)
    recorder.on_trigger(100 * 10**6, 0, 1, 0)
    late = recorder.on_trigger(98 * 10**6, 3 * 10**6, 2, 0)
    assert {each.product for each in late} == {Product.FULL_RECORD}


def test_without_a_record_each_trigger_gets_a_quick_look():
    recorder = Recorder(RecordConfig(quick_look_bytes=10_000), 3000)
    for time_s in (100, 108):
        requests = recorder.on_trigger(time_s * 10**6, 0, 1, 0, with_record=False)
        assert {each.product for each in requests} == {Product.QUICK_LOOK}


def test_a_full_record_keeps_to_1_mb():
    settings = ["downlink.before_s=60", "downlink.after_s=120", "duration_s=200"]
    settings += ["constellation.equipped=['A1', 'B3']", "burst.peak_flux=10"]
    emulation = emulated("environment.preset=meo", *settings)
    assert 500_000 < largest_bytes(emulation, Product.FULL_RECORD)[0] <= 1_000_000


@pytest.mark.parametrize("edges", [[25, 27], [900, 1000], [10, 12], [2000, 3000]])
def test_a_channel_that_counts_few_of_the_pulses_still_gives_packets(edges):
    settings = ["environment.preset=meo", "constellation.equipped=['A1', 'B3']"]
    sky = world(*settings, f"detector.channels_kev={edges}")
    config = flight_config(sky.scenario, sky.timeline, 0, sky.fleet.equipped[0])
    assert 0 < config.pile_up_ns < 1 << 16
    assert 2600 < config.dead_per_count_ns < 1 << 16


def test_a_hard_burst_that_lights_opposite_plates_is_not_vetoed():
    hard = [
        "burst.alpha=0",
        "burst.epeak_kev=1500",
        "burst.peak_flux=10",
        "downlink.policy=quick_look",
    ]
    run = emulate(world("detector.response=physical", "duration_s=16", *hard))
    assert not run.vetoes
    assert len({each.satellite for each in run.reports}) >= 11


@pytest.mark.parametrize(("place", "quick_looks"), [("", 1), (", ra_deg=60, dec_deg=40", 2)])
def test_a_trigger_that_lights_other_plates_gets_a_quick_look_of_its_own(place, quick_looks):
    pulses = f"burst=[{{time_s=10, {SPIKE}}}, {{time_s=17, {SPIKE}{place}}}]"
    emulation = emulated(pulses, "constellation.equipped=['A1', 'B3']")
    assert largest_bytes(emulation, Product.QUICK_LOOK)[1] == quick_looks
