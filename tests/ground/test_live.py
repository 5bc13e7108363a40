import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
import tty

import pytest

from groundsim import api
from groundsim.hil.stream import Lines
from tests.ground.telemetry import served, wait_for_notice
from tests.released import STORED
from tests.remote_port import behind_rfc2217

pytestmark = pytest.mark.xdist_group("ground")
PACKETS = (STORED / "packets.ccsds").read_bytes()


def test_a_port_gives_what_the_files_give_and_loses_no_byte(grbnet, tmp_path):
    with served(PACKETS) as url:
        live = grbnet("ground", url, "--out", tmp_path / "live", "--json").json
    assert live == api.ground(STORED / "packets.ccsds", tmp_path / "files")
    assert (tmp_path / "live/received.ccsds").read_bytes() == PACKETS
    assert (tmp_path / "live" / live["events"][0]["skymap"]).is_file()


def test_an_rfc2217_port_loses_no_byte_when_the_server_closes(grbnet, tmp_path):
    with served(PACKETS) as url, behind_rfc2217(url) as remote:
        live = grbnet("ground", remote, "--out", tmp_path, "--json").json
    assert (tmp_path / "received.ccsds").read_bytes() == PACKETS
    assert live["events"][0]["localized"]


def test_a_notice_is_written_while_the_line_is_silent_even_behind_a_broken_packet(tmp_path):
    seen = []
    cut_short = PACKETS[:4] + b"\xff\xff" + PACKETS[6:30]
    with (
        served(cut_short + PACKETS, lambda: seen.append(wait_for_notice(tmp_path))) as url,
        pytest.warns(api.InputWarning, match="skipped 30 bytes at offset 0"),
    ):
        result = api.ground(url, tmp_path)
    assert seen[0]["ra"] == result["events"][0]["ra_deg"]
    assert seen[0]["alert_datetime"].startswith(seen[0]["trigger_time"][:15])


def test_ctrl_c_on_a_serial_device_finishes_the_open_events(tmp_path):
    master, slave = os.openpty()
    tty.setraw(slave)
    command = ["-m", "groundsim", "ground", os.ttyname(slave), "--out", tmp_path, "--json"]
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE) as process:
        try:
            with os.fdopen(master, "wb") as line:
                line.write(PACKETS)
                line.flush()
                assert wait_for_notice(tmp_path)["alert_type"] == "initial"
                process.send_signal(signal.SIGINT)
                printed = process.communicate(timeout=120)[0]
        finally:
            process.kill()
            os.close(slave)
    assert process.returncode == 0
    assert json.loads(printed)["events"][0]["localized"]


def test_what_was_read_before_the_end_is_still_handed_over():
    ending, sent = threading.Event(), PACKETS * 20
    journal = []
    with (
        served(sent, ending.wait) as url,
        contextlib.closing(Lines([url], 9600, False, print)) as lines,
    ):
        lines.start(journal.append, ending.is_set)
        while sum(map(len, journal)) < len(sent):  # as if a fit were under way
            time.sleep(0.01)
        ending.set()
        assert b"".join(data or b"" for _, data in lines.chunks()) == b"".join(journal) == sent


def test_bad_ports_are_refused(grbnet, tmp_path):
    out = ("--out", tmp_path / "out")
    grbnet("ground", "nonsense://", *out).refused("cannot open the port")
    grbnet("ground", "loop://", STORED / "packets.ccsds", *out).refused("either")
    grbnet("ground", "loop://", "--hold-s", 1, *out).refused("hold time")
    grbnet("ground", "loop://", "loop://", *out).refused("twice")
    grbnet("ground", STORED / "packets.ccsds", "--reconnect", *out).refused("needs a port")
    assert not list(tmp_path.iterdir())
    with served(b"$GPGGA,123519,4807.038,N\r\n" * 9) as url:
        grbnet("ground", url, *out).refused("no intact grbnet packet", "baud")
