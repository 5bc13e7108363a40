import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from spacepackets.ccsds.spacepacket import SpacePacketHeader

from groundsim import api
from groundsim.core.progress import silent
from groundsim.emulator.ledger import Arrival
from groundsim.hil.feed import Feed
from groundsim.scenario.processors import FeedSettings
from tests.helpers import scenario
from tests.processor.helpers import packets


def client(url):
    return socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])))


def read_all(connection):
    with connection, connection.makefile("rb") as stream:
        return stream.read()


def notices(folder):
    return [json.loads(path.read_text()) for path in folder.glob("events/*/notice*.json")]


def split(data):
    while data:
        size = SpacePacketHeader.unpack(data).packet_len
        yield data[:size]
        data = data[size:]


def test_the_ground_issues_the_runs_notices_from_the_feed(tmp_path):
    settings = (
        "constellation.equipped=['A3', 'B3', 'C5', 'A6', 'B8']",
        "burst=[{shape='gaussian', width_s=3, peak_flux=2}]",
        "ground.processing_s=0",
    )
    listeners = []
    with ThreadPoolExecutor() as pool:

        def listen(url):
            listeners.append(pool.submit(api.ground, url, tmp_path / "ground"))
            listeners.append(pool.submit(read_all, client(url)))
            client(url).close()

        fed = api.run(
            scenario(*settings, "feed.speed=50"), tmp_path / "run", feed=0, on_feed=listen
        )
    assert fed == api.run(scenario(*settings), tmp_path / "plain")
    ours, theirs = (
        {each["record_number"]: each | {"healpix_url": ""} for each in notices(tmp_path / name)}
        for name in ("run", "ground")
    )
    assert ours == theirs and len(ours) > 1
    assert listeners[0].result()["skipped_bytes"] == 0
    served = [each for each in split(listeners[1].result()) if each[:2] != b"\x07\xff"]
    assert sorted(served) == sorted(split(b"".join(packets(tmp_path / "run").values())))


def test_no_packet_is_early_and_in_real_time_nothing_is_added():
    arrivals = [
        Arrival(tick, "", bytes([number])) for number, tick in enumerate((0, 200_000, 500_000))
    ]
    for speed in (1, 4):
        with closing(
            Feed(0, FeedSettings(speed=speed, stamps=None if speed == 1 else False))
        ) as feed:
            started = time.monotonic()
            feed.start(arrivals, 0, 600_000)
            with client(feed.url) as connection:
                for each in arrivals:
                    assert connection.recv(1) == each.packet
                    assert time.monotonic() - started >= each.tick / 1e6 / speed
                feed.finish(silent)


def test_a_client_that_does_not_read_holds_nobody_up():
    arrivals = [Arrival(number, "", bytes([number]) * 200_000) for number in range(200)]
    with ThreadPoolExecutor() as pool:
        with closing(Feed(0, FeedSettings(wait_s=2))) as feed, client(feed.url):
            eager = pool.submit(read_all, client(feed.url))
            feed.start(arrivals, 0, 200)
            with pytest.warns(api.InputWarning, match="1 of the feed's clients"):
                feed.finish(silent)
        assert eager.result() == b"".join(each.packet for each in arrivals)


def test_all_waiting_clients_are_served_however_quick_the_feed_is():
    with closing(Feed(0, FeedSettings())) as feed:
        clients = [client(feed.url) for _ in range(9)]
        feed.start([Arrival(0, "", b"packet")], 0, 0)
        feed.finish(silent)
    assert [read_all(each) for each in clients] == [b"packet"] * 9


def test_a_feed_without_a_client_says_so():
    with closing(Feed(0, FeedSettings(wait_s=0))) as feed:
        feed.start([], 0, 0)
        with pytest.warns(api.InputWarning, match="no client"):
            feed.finish(silent)
