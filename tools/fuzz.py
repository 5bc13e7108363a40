"""Fuzz the packet or the contact-plan parser.

Run it as `python -m tools.fuzz packets|contacts [libFuzzer options]`.

It needs `pip install atheris`. Any exception but the parser's own error is a finding.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris

import flightsw.compression  # noqa: F401 (first, since numba cannot compile instrumented code)

with atheris.instrument_imports(
    include=[
        "flightsw.packets",
        "groundsim.formats.ion",
        "groundsim.ground",
        "groundsim.core.timescale",
    ]
):
    from flightsw.packets import codec
    from flightsw.packets.scanner import Found, scan
    from groundsim.core.errors import InputError
    from groundsim.formats.ion import parse_contacts
    from groundsim.ground.segment import GroundSegment, Settings

from tools.measure import ROOT

STORED = [
    each.data
    for each in scan([(ROOT / "tests/stored/format1/packets.ccsds").read_bytes()])
    if isinstance(each, Found)
]
FIRST_SATELLITE = b"".join(each for each in STORED if codec.decode(each).satellite == 0)


def packets(data: bytes) -> None:
    assert sum(
        len(each.data) if isinstance(each, Found) else each.length for each in scan([data])
    ) == len(data)
    # Mending the length and the CRC lets mutations reach the code behind those checks.
    body = data[:4] + max(len(data) - 7, 0).to_bytes(2) + data[6:-2]
    ground = GroundSegment(Settings(clock="stopwatch"))
    ground.receive_data(body + codec.crc16(body).to_bytes(2) + FIRST_SATELLITE, 0)
    ground.close()
    while ground.next_event() is not None:
        pass


def contacts(data: bytes) -> None:
    with contextlib.suppress(InputError):
        for contact in parse_contacts(data.decode("latin-1"), "plan", 9 * 10**14, 18):
            assert contact.start < contact.stop
            assert contact.duration(1000) > 0


if __name__ == "__main__":
    plan = (
        b"@ 2028/06/21-03:00:00\na contact +0 +40 1 2 4000 1.0\na range +0 +40 1 2 1\na contact "
        b"2028/06/21-03:00:00 +9 2 13 1e3\n"
    )
    target, seeds = {"packets": (packets, STORED), "contacts": (contacts, [plan])}[sys.argv[1]]
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            (Path(corpus) / str(number)).write_bytes(seed)
        atheris.Setup(
            [
                sys.argv[0],
                corpus,
                "-max_total_time=60",
                "-max_len=4000",
                "-timeout=60",
                *sys.argv[2:],
            ],
            target,
        )
        atheris.Fuzz()
