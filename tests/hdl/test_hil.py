import csv
import time

import numpy as np
import pytest

from groundsim.hil import serving
from groundsim.studies.common.boards import virtual_board
from hdl_tb.board.virtual import VirtualBoard, running
from tests.conftest import ROOT
from tests.hdl.helpers import changed_rtl
from tests.helpers import sets
from tests.released import assert_released_keys
from tests.remote_port import behind_rfc2217

pytestmark = pytest.mark.xdist_group("board")
SHORT = sets(
    "environment.preset=meo",
    "constellation.equipped=['A3', 'B3', 'C5']",
    "downlink.policy=quick_look",
    "hil.duration_s=0.09",
    "hil.timeout_s=1.5",
)
# Each pulse crosses the line, which gives a fault on it much to hit.
BUSY = ["--set=hil.pulses=sent"]
ALL_BINS = ["--set=downlink.policy=continuous", "--set=duration_s=20"]


def test_the_boards_bins_trigger_and_reach_the_ground_and_replay_the_same(grbnet, tmp_path):
    window = (
        "--set",
        "hil.start_s=11.7",
        "--set",
        "hil.duration_s=0.6",
        "--set",
        "burst=[{shape='gaussian', width_s=0.02, peak_flux=3}]",
        "--set",
        "hil.particles=false",
        "--set",
        "downlink.quick_look_bytes=30000",  # so that no bins are summed
    )
    result = grbnet("hil", "--out", tmp_path / "a", "--json", *SHORT, *window).json
    assert (result["ok"], result["bins_compared"], result["mismatches"]) == (True, 200, 0)
    (event,) = result["events"]
    assert result["board_satellite"] in event["triggered"]
    assert result["injected"][0]["credible_level"] < 0.999
    from_board = [
        row["counts_1 +X"] for row in csv.DictReader((tmp_path / "a/board_bins.csv").open())
    ]
    on_ground = [
        row["+X_1"]
        for row in csv.DictReader(
            next((tmp_path / "a").rglob(f"{result['board_satellite']}.csv")).open()
        )
    ]
    first = next(csv.DictReader((tmp_path / "a/board_bins.csv").open()))
    assert int(first["counts +X"]) == sum(int(first[f"counts_{each} +X"]) for each in range(4))
    assert ",".join(from_board) in ",".join(on_ground)
    assert grbnet(
        "hil", "--out", tmp_path / "b", "--json", "--replay", tmp_path / "a" / result["recording"]
    ).json["events"] == [event]


@pytest.mark.slow
def test_a_recording_in_the_first_format_still_replays(grbnet, tmp_path):
    result = grbnet(
        "hil",
        "--out",
        tmp_path,
        "--json",
        "--replay",
        ROOT / "tests/stored/format1/recording.jsonl.gz",
    ).json
    assert (result["ok"], result["bins_compared"]) == (True, 10)
    assert_released_keys("hil", result)
    grbnet("hil", "--out", tmp_path, "--replay", ROOT / "README.md").refused("not a recording")


@pytest.mark.slow
def test_a_planted_fault_exits_1_and_the_report_shows_it(grbnet, tmp_path):
    rtl = changed_rtl(tmp_path, "grb_veto.sv", "lives_q[Delay-1] && !vetoed", "lives_q[Delay-1]")
    call = grbnet("hil", "--out", tmp_path / "out", "--json", "--rtl", rtl, *SHORT, *ALL_BINS)
    first = call.json["first_mismatch"]
    assert (call.status, call.json["ok"], first["bin"]) == (1, False, 0)
    assert first["board"] > first["model"]
    assert "First mismatch: bin 0" in (tmp_path / "out/report.html").read_text()
    # The run has the board's bins and not the model's, just as a replay has.
    grbnet("hil", "--out", tmp_path / "again", "--replay", tmp_path / "out/recording.jsonl.gz")
    grbnet("hil", "--out", tmp_path / "sound", *SHORT, *ALL_BINS)
    packets = [
        b"".join(path.read_bytes() for path in sorted((tmp_path / name).glob("telemetry/*")))
        for name in ("out", "again", "sound")
    ]
    assert packets[0] == packets[1] != packets[2]


@pytest.mark.slow
def test_a_pty_serves_one_host_after_another(grbnet, tmp_path):
    one_plate = "--set=detector.geometry=1", "--set=detector.response=cosine"
    with virtual_board() as device:
        assert [
            grbnet("hil", "--out", tmp_path, "--json", "--port", device, *SHORT).json["ok"]
            for _ in range(2)
        ] == [
            True,
            True,
        ]
        grbnet("hil", "--out", tmp_path, "--port", device, *SHORT, *one_plate).refused(
            "plates = 4", "needs 1"
        )


@pytest.mark.slow
def test_a_board_behind_an_rfc2217_server(grbnet, tmp_path):
    with serving.on_socket(running(VirtualBoard(4))) as url, behind_rfc2217(url) as remote:
        result = grbnet("hil", "--out", tmp_path, "--json", "--port", remote, *SHORT).json
    assert (result["ok"], result["bins_compared"]) == (True, 30)


@pytest.mark.slow
def test_line_noise_and_partial_reads_change_no_count(grbnet, tmp_path):
    board, rng, held = VirtualBoard(4), np.random.default_rng(0), bytearray()

    def garbled(data, chance):
        if not data or rng.random() > chance:
            return data
        at = rng.integers(len(data))
        return data[:at] + rng.bytes(rng.integers(3)) + data[at + 1 :]

    def noisy(data):
        held.extend(garbled(board.exchange(garbled(data, 0.02)), 0.04))
        part = bytes(held[: rng.integers(12)])
        del held[: len(part)]
        return part

    with serving.on_socket(noisy) as url:
        result = grbnet(
            "hil",
            "--out",
            tmp_path,
            "--json",
            "--port",
            url,
            *SHORT,
            *BUSY,
            "--set",
            "hil.timeout_s=5",
        ).json
    assert (result["ok"], result["bins_compared"]) == (True, 30)
    assert result["retries"] > 3


@pytest.mark.parametrize(
    ("fate", "words"), [("reset", "was reset"), ("silent", "no answer"), ("gone", "has gone")]
)
@pytest.mark.slow
def test_a_board_that_fails_in_mid_run_is_reported_and_its_bins_are_kept(
    grbnet, tmp_path, fate, words
):
    board, received = VirtualBoard(4), [0]

    def failing(data):
        before, received[0] = received[0], received[0] + len(data)
        if received[0] > 20_000 and fate == "gone":
            raise ConnectionError
        if before <= 20_000 < received[0] and fate == "reset":
            board.reset()
        return b"" if received[0] > 20_000 and fate == "silent" else board.exchange(data)

    with serving.on_socket(failing) as url:
        grbnet("hil", "--out", tmp_path, "--port", url, *SHORT, *BUSY).refused(words, "interrupted")
    assert not (tmp_path / "summary.json").exists()
    kept = grbnet(
        "hil",
        "--out",
        tmp_path / "again",
        "--json",
        "--replay",
        tmp_path / "interrupted/recording.jsonl.gz",
    ).json
    assert 3 < kept["bins_compared"] < 30
    assert (kept["ok"], kept["mismatches"]) == (False, 0)


def test_a_missing_port_and_a_wrong_device_are_refused(grbnet, tmp_path):
    def chatter(data):
        time.sleep(0.001)
        return b"$GPGGA,123519,4807.038,N\r\n"

    arguments = ("hil", "--out", tmp_path / "out", *SHORT, "--set", "hil.timeout_s=0.6", "--port")
    grbnet(*arguments, tmp_path / "ttyNone").refused("cannot open")
    grbnet(*arguments, "nonsense://").refused("cannot open")
    grbnet(*arguments, "loop://").refused("no answer")
    shorter = "--set=front_end.registers={bin_samples=18000}"
    grbnet(*arguments[:-1], shorter).refused("bin_samples", "detector.bin_ms")
    with serving.on_socket(chatter) as url:
        grbnet(*arguments, url).refused("bytes that are no answer")
    assert not list(tmp_path.iterdir())


def test_a_missing_compiler_is_named(grbnet, tmp_path, monkeypatch):
    monkeypatch.setenv("GRBNET_CACHE", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    grbnet("hil", "--out", tmp_path / "out", *SHORT).refused("g++", "apt-get install")
