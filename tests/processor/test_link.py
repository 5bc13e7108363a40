import contextlib
import gzip
import json
import socket
import zlib

import pytest

from flightsw.messages import PacketOut, Sleep, Time
from flightsw.packets.curves import Product
from flightsw.processor import frames, messages
from flightsw.processor.frames import Kind, Reply, Request
from groundsim import api
from groundsim.hil import serving
from groundsim.hil.processor.leon3 import EXAMPLE
from groundsim.hil.processor.server import exchange_with, our_service
from tests.helpers import sets
from tests.processor.helpers import FEW, library, noisy, packets

pytestmark = pytest.mark.xdist_group("processor")
IMPATIENT = "--set=processor.timeout_s=0.6"


@pytest.fixture(scope="module")
def plain(grbnet, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    assert grbnet("run", "--out", folder, "--json", *FEW).json["events"][0]["localized"]
    return packets(folder)


def test_frames_have_these_bytes():
    body = bytes.fromhex("02 07 00000100 000000c0 0400 db")
    crc = zlib.crc32(body).to_bytes(4)
    wire = bytes.fromhex("c0 02 07 00000100 000000dbdc 0400 dbdd") + crc + b"\xc0\xc0"
    request = Request(Kind.DATA, 7, 256, 0xC0, 1024, b"\xdb")
    assert frames.encode(request) == wire
    deframer = frames.Deframer()
    assert [each for byte in wire for each in deframer.feed(bytes([byte]))] == [request]
    for at in range(1, len(wire) - 1):
        assert request not in deframer.feed(wire[:at] + b"\x55" + wire[at + 1 :])
        assert deframer.feed(wire) == [request]


def test_the_offsets_wrap_round():
    sender, receiver = frames.Streams(), frames.Streams()
    sender.confirmed = receiver.taken = 2**32 - 5
    sender.send(b"message")
    receiver.take(sender.confirmed, bytes(sender.unconfirmed))
    assert (list(receiver.messages()), receiver.taken) == ([b"message"], 6)
    assert not sender.confirm(7) and sender.confirm(6) and not sender.unconfirmed


def test_our_processor_gives_the_same_packets_and_replays(grbnet, tmp_path, plain):
    with api.processor() as pty:
        for _ in range(2):
            result = grbnet("run", "--out", tmp_path / "a", "--json", "--processor", pty, *FEW).json
            assert packets(tmp_path / "a") == plain
    recording = tmp_path / "a" / result["processor"]["recording"]
    again = grbnet("run", "--out", tmp_path / "b", "--json", "--processor", recording, *FEW).json
    assert (again["events"], packets(tmp_path / "b")) == (result["events"], plain)
    grbnet("run", "--out", tmp_path / "b", "--processor", recording, *FEW, "--seed=2").refused(
        "is not what this run sends"
    )
    assert grbnet("processor", "--replay", recording).status == 0
    other = grbnet("processor", "--replay", recording, "--algorithm", "gbm")
    assert other.status == 1 and "now gets: PacketOut with the packet housekeeping" in other.out
    header, *lines = gzip.decompress(recording.read_bytes()).splitlines()
    (tmp_path / "newer").write_text(json.dumps(json.loads(header) | {"format": 2}))
    grbnet("processor", "--replay", tmp_path / "newer").refused("format 2 needs a newer")
    (tmp_path / "short").write_bytes(b"\n".join([header, *lines[:9]]))
    grbnet("run", "--out", tmp_path / "b", "--processor", tmp_path / "short", *FEW).refused("ends")


@pytest.mark.slow
def test_channels_modes_a_command_and_a_reboot_change_no_byte(grbnet, tmp_path):
    settings = FEW + sets(
        "environment.preset=ae8",
        "environment.belts=0",
        "processor.satellite=B3",
        "trigger.band_kev=[50, 1000]",
        "command=[{time_s=0, parameter='threshold', value=7}]",
        "fault=[{kind='reboot', satellite='B3', time_s=19, duration_s=1}]",
    )
    grbnet("run", "--out", tmp_path / "a", *settings)
    with api.processor(tcp_port=0) as url:
        result = grbnet(
            "run", "--out", tmp_path / "b", "--json", "--processor", url, *settings
        ).json
    assert (result["processor"]["satellite"], result["triggers"] > 1) == ("B3", True)
    assert packets(tmp_path / "a") == packets(tmp_path / "b")


@pytest.mark.slow
def test_a_hundredth_of_the_bytes_may_be_damaged(grbnet, tmp_path, plain):
    with api.processor(tcp_port=0) as url, noisy(url, 0.01) as line:
        result = grbnet("run", "--out", tmp_path, "--json", "--processor", line, *FEW).json
    assert packets(tmp_path) == plain
    assert result["processor"]["retries"] > 1000


@pytest.mark.slow
def test_code_runs_only_if_the_processor_itself_was_given_it(grbnet, tmp_path):
    path = library(EXAMPLE, tmp_path)
    arguments = "run", *FEW, f"--set=trigger.algorithm={path}", "--out"
    with api.processor(tcp_port=0) as url:
        grbnet(*arguments, tmp_path / "a", "--processor", url).refused("refuses", "--algorithm")
    with api.processor(tcp_port=0, algorithm=str(path)) as url:
        assert "with libmine.so as" in grbnet(*arguments, tmp_path / "a", "--processor", url).out
    grbnet(*arguments, tmp_path / "b")
    assert packets(tmp_path / "a") == packets(tmp_path / "b")


@pytest.mark.slow
def test_a_board_and_a_processor_run_in_one_loop(grbnet, tmp_path):
    settings = FEW + sets("hil.duration_s=0.06", "downlink.policy=continuous")
    grbnet("hil", "--out", tmp_path / "a", *settings)
    with api.processor(tcp_port=0) as url:
        result = grbnet(
            "hil", "--out", tmp_path / "b", "--json", "--processor", url, *settings
        ).json
    assert result["ok"] and result["processor"]["satellite"] == result["board_satellite"]
    assert packets(tmp_path / "a") == packets(tmp_path / "b")


@pytest.mark.parametrize(
    ("fate", "words"),
    [
        ("silent", "no answer for 0.6 s"),
        ("chatter", "bytes that are no answer"),
        ("reset", "it was reset"),
        ("gone", "it has gone"),
        ("offset", "impossible offset"),
    ],
)
@pytest.mark.slow
def test_a_line_that_fails_in_mid_run_is_reported_and_nothing_is_lost(
    grbnet, tmp_path, fate, words
):
    sent = [0]

    def failing(data):
        if sent[0] < 5000:
            sent[0] += len(answer := before(data)) * (len(answer) > 100)
            return answer
        if fate == "gone":
            raise ConnectionError
        tags = [each.tag for each in frames.Deframer().feed(data) if each]
        wrong = b"".join(frames.encode(Reply(Kind.DONE, tag, 9)) for tag in tags)
        return (
            after(data) if fate == "reset" else {"silent": b"", "offset": wrong}.get(fate, b"$GP")
        )

    with (
        exchange_with(our_service(None)) as before,
        exchange_with(our_service(None)) as after,
        serving.on_socket(failing, 0, 0) as url,
    ):
        call = grbnet("run", "--out", tmp_path, "--processor", url, *FEW, IMPATIENT)
    call.refused(words, "interrupted")
    assert not (tmp_path / "summary.json").exists()
    assert api.decode(tmp_path / "interrupted/processor.ccsds")["packets"] > 0
    assert grbnet("processor", "--replay", tmp_path / "interrupted/processor.jsonl.gz").status == 0


@pytest.mark.parametrize(
    ("on", "answer", "words"),
    [
        (messages.Hello, [b"\x90\x07"], "version 7 of the protocol"),
        (messages.Boot, [Sleep(None)], "Sleep came where Booted was due"),
        (Time, [b"\x77"], "no message of type 77"),
        (messages.Hello, [b"\x90\x01\x00"], "does not fit its layout: stream read less"),
        (Time, [b""], "empty"),
        (Time, [messages.Booted()], "sends no Booted"),
        (Time, [Sleep(1)], "never lets the time move on"),
        (Time, [PacketOut(bytes(20), Product.TRIGGER), Sleep(None)], "packet's length"),
    ],
)
@pytest.mark.slow
def test_nonsense_in_good_frames_is_refused(grbnet, tmp_path, on, answer, words):
    class Odd:
        ours = our_service(None)

        def answer(self, data):
            message = messages.decode(data)
            if isinstance(message, on) or (answer == [Sleep(1)] and data[0] < 0x10):
                return [each if type(each) is bytes else messages.encode(each) for each in answer]
            return self.ours.answer(data)

    with exchange_with(Odd()) as exchange, serving.on_socket(exchange, 0, 0) as url:
        grbnet("run", "--out", tmp_path, "--processor", url, *FEW).refused(words)


def test_ports_that_cannot_be_had_are_refused(grbnet, tmp_path):
    arguments = "run", "--out", tmp_path / "out", *FEW, IMPATIENT
    grbnet(*arguments, "--processor", tmp_path / "ttyNone").refused("cannot open")
    with contextlib.closing(socket.create_server(("127.0.0.1", 0))) as taken:
        port = taken.getsockname()[1]
        grbnet("processor", "--tcp", port).refused(str(port), "in use")
        grbnet(*arguments, "--feed", port).refused(str(port), "in use")
        grbnet(*arguments, "--processor", f"socket://127.0.0.1:{port}").refused("is it a processor")
    for address in ("soon", "70000", "-1"):
        grbnet("processor", f"--tcp={address}").refused("cannot listen")
    with serving.listen(0) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"
    assert not list(tmp_path.iterdir())
