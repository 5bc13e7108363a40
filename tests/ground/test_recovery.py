import json
import shutil
import signal
import socket
import subprocess
import sys
import threading

import pytest

from flightsw.clock import ticks
from flightsw.packets import codec, layouts
from groundsim import api
from groundsim.ground.archive import Archive
from groundsim.ground.clock import PacketClock, arrival_stamp
from groundsim.ground.events import TriggeredEvent
from groundsim.ground.notices import Notice, Noticeboard
from groundsim.ground.segment import GroundSegment, Settings
from tests.ground.telemetry import arrivals, fed, only, rebuilt, served, wait_for_notice
from tests.released import STORED
from tools import ground_schedules

PACKETS = (STORED / "packets.ccsds").read_bytes()
YEAR = ticks(365 * 86400)


def due_notices(ground):
    return [each for each in iter(ground.next_event, None) if isinstance(each, Notice)]


def notices_in(out):
    return {path.name: path.read_bytes() for path in out.glob("events/*/notice*.json")}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_schedule_of_mishaps_ends_as_the_undisturbed_stream_does(seed):
    assert [each["localized"] for each in ground_schedules.expected_events()] == [True, True, False]
    outcome = ground_schedules.try_schedule(seed)
    assert (outcome.faults, bool(outcome.mishaps)) == ([], True)


def test_everything_sent_again_and_the_journal_itself_add_no_notice(tmp_path):
    with served(PACKETS) as url:
        first = api.ground(url, tmp_path)
    said = notices_in(tmp_path)
    with served(PACKETS) as url:
        again = api.ground(url, tmp_path, on_notice=pytest.fail)
    assert (again["events"], again["packets"]) == (first["events"], 2 * first["packets"])
    (tmp_path / ".received.index").write_bytes(b"damaged" * 999)
    assert api.ground(tmp_path / "received.ccsds", tmp_path) == again
    assert notices_in(tmp_path) == said
    with pytest.raises(api.InputError, match="ground PORT"):
        api.ground(STORED / "packets.ccsds", tmp_path)


def test_a_line_that_closes_within_a_packet_loses_nothing_and_edits_are_kept(tmp_path):
    cut = len(PACKETS) * 2 // 3
    with served(PACKETS[:cut]) as url, pytest.warns(api.InputWarning, match="skipped"):
        (part,) = api.ground(url, tmp_path / "live")["events"]
    (edited := tmp_path / "live" / part["observation"]).write_text("mine")
    with served(PACKETS[cut:]) as url, pytest.warns(api.InputWarning, match="so it is kept"):
        whole = api.ground(url, tmp_path / "live")
    assert whole["events"] == api.ground(STORED / "packets.ccsds", tmp_path / "files")["events"]
    assert (whole["skipped_bytes"], edited.read_text()) == (0, "mine")
    assert edited.with_suffix(".toml.new").exists()


def test_a_released_live_folder_carries_on(second_release, tmp_path):
    out = shutil.copytree(second_release / "live", tmp_path / "live")
    (then,), said = json.loads((out / "summary.json").read_text())["events"], notices_in(out)
    with served((out / "received.ccsds").read_bytes()) as url:
        (now,) = api.ground(url, out, method="timing")["events"]
    assert (now["id"], now["ra_deg"]) == (then["id"], pytest.approx(then["ra_deg"], abs=1.5))
    # The fit has changed since, so the same packets earn one update.
    notices = notices_in(out)
    assert sorted(notices) == ["notice-1.json", "notice-2.json", "notice.json"]
    assert json.loads(notices["notice-2.json"])["alert_type"] == "update"
    assert (notices["notice-1.json"], list(out.rglob("*.new"))) == (said["notice-1.json"], [])


def test_several_ports_at_once_give_what_their_packets_give(tmp_path):
    packets = [data for _, data in arrivals()]
    (tmp_path / "all.ccsds").write_bytes(b"".join(packets))
    one, two, three = (b"".join(packets[at::3]) for at in range(3))
    with served(one, piece=997) as a, served(two, piece=1499) as b, served(three + one) as c:
        live = api.ground([a, b, c], tmp_path / "live")
    assert live["events"] == api.ground(tmp_path / "all.ccsds", tmp_path / "files")["events"]
    assert (live["packets"], live["skipped_bytes"]) == (len(packets) + len(packets[::3]), 0)


def test_a_service_reconnects_and_survives_kill_9(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(200)
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"

        def serve():
            for part in (PACKETS[:5000], b"", PACKETS[5000:]):
                with server.accept()[0] as client:
                    client.sendall(part)

        (thread := threading.Thread(target=serve)).start()
        command = [sys.executable, "-m", "groundsim", "ground", url, "--reconnect", "--out"]
        with subprocess.Popen([*command, tmp_path], stderr=subprocess.DEVNULL) as process:
            try:
                thread.join()
                notice = wait_for_notice(tmp_path)
                with pytest.raises(api.InputError, match="another grbnet command"):
                    api.ground(url, tmp_path)
            finally:
                process.send_signal(signal.SIGKILL)
    assert (tmp_path / "received.ccsds").read_bytes() == PACKETS
    (event,) = api.ground(tmp_path, tmp_path, on_notice=pytest.fail)["events"]
    assert ([event["id"]], event["ra_deg"]) == (notice["id"], notice["ra"])


@pytest.mark.parametrize("kind", [None, layouts.CURVE, layouts.POSE, layouts.CALIBRATION])
def test_packets_that_are_hours_late_reopen_their_event(kind):
    whole = arrivals("environment.preset=meo", "downlink.policy=quick_look")
    own = [data for _, data in whole if codec.decode(data).satellite == 0]
    late = [data for data in own if kind in (None, codec.kind_of(data))]
    rest = [each for each in whole if each[1] not in late]
    ground = GroundSegment(Settings())
    outputs = fed([*rest, (rest[-1][0] + ticks(5 * 3600), b"".join(late))], ground)
    (part, event), (wanted,) = only(TriggeredEvent, outputs), only(TriggeredEvent, fed(whole))
    assert event.to_json() == wanted.to_json()
    assert event.ra_deg != part.ra_deg or event.radius68_deg != part.radius68_deg
    notices = only(Notice, outputs)
    assert [each.number for each in notices] == list(range(1, len(notices) + 1))
    assert notices[-1].localization is event.localization
    counted = (layouts.CURVE, layouts.TRIGGER)
    assert ground.tally.late_packets == sum(codec.kind_of(data) in counted for data in late)


@pytest.mark.parametrize(
    ("later", "satellites", "at"),
    [(YEAR, [0], 0), (-YEAR, [0], 0), (ticks(540), [1], 3), (YEAR, [0, 1], 30), (YEAR, [0, 1], 0)],
)
def test_wild_time_stamps_move_no_notice(later, satellites, at):
    def said(stream):
        since = [(tick - stream[0][0], data) for tick, data in stream]
        outputs = fed(since, GroundSegment(Settings(method="timing", clock="stopwatch")))
        return [each.to_json("map") for each in only(Notice, outputs)]

    calm = arrivals("downlink.policy=quick_look")
    housekeeping = {
        codec.decode(data).satellite: data
        for _, data in calm
        if codec.kind_of(data) is layouts.HOUSEKEEPING
    }
    wild = [(calm[at][0], rebuilt(housekeeping[each], later)) for each in satellites]
    assert said([*calm[:at], *wild, *calm[at:]]) == said(calm) != []


@pytest.mark.parametrize("is_backlog", [False, True])
@pytest.mark.parametrize("wild_after", [0, 40])
def test_wild_time_stamps_round_a_restart_date_no_notice(is_backlog, wild_after):
    calm = [data for _, data in arrivals("downlink.policy=quick_look")]
    housekeeping = [data for data in calm if codec.kind_of(data) is layouts.HOUSEKEEPING]
    wild = [rebuilt(data, YEAR) for data in housekeeping[:2]]
    archive, board, notices = Archive(), Noticeboard(), []
    for part in ([*calm[:wild_after], wild[0]], [wild[1], *calm[wild_after:]]):
        ground = GroundSegment(Settings(method="timing", clock="stopwatch"), archive, board)
        ground.receive_data(b"".join(part), None if is_backlog and len(part) > 41 else 0)
        ground.catch_up()
        ground.receive_data(b"", ticks(20))
        notices += due_notices(ground)
    first = codec.decode(calm[0]).tick
    assert {each.tick - first < ticks(120) for each in notices} == {True}


def test_a_stamped_port_that_falls_silent_holds_up_no_notice():
    (tick, first), *rest = arrivals("downlink.policy=quick_look")
    ground = GroundSegment(Settings(method="timing", clock="stopwatch"))
    ground.receive_data(arrival_stamp(tick) + first, 0)
    ground.receive_data(b"".join(data for _, data in rest), 0)
    ground.receive_data(b"", ticks(20))
    assert due_notices(ground)


def test_a_wild_stamp_of_arrival_dates_no_notice():
    calm = [
        (0, arrival_stamp(tick) + data) for tick, data in arrivals("downlink.policy=quick_look")
    ]
    first = arrivals("downlink.policy=quick_look")[0]
    stream = [(0, arrival_stamp(first[0] + YEAR) + first[1]), *calm]
    outputs = fed(stream, GroundSegment(Settings(method="timing", clock="stopwatch")))
    assert 0 < only(Notice, outputs)[-1].tick - first[0] < ticks(60)


def test_the_clock_follows_the_fleet_and_not_a_satellite_whose_own_is_wrong():
    clock, start = PacketClock(), ticks(9e8)
    for second in range(6):
        for satellite, error in enumerate([YEAR, 0, -ticks(100), 0, 0]):
            clock.observe(satellite, start + ticks(second) + error, ticks(second))
    assert clock.now(ticks(7)) == start + ticks(7)
    for satellite in (1, 3, 4) * 2:  # a quick replay
        clock.observe(satellite, start + ticks(5000), ticks(7))
    assert clock.now(ticks(7)) == start + ticks(5000)
