"""Valid inputs of each kind, from which the fuzzer starts."""

import json

import numpy as np
from sgp4.io import fix_checksum

from flightsw import messages as flight
from flightsw.bins import Bins
from flightsw.processor import frames as processor_frames
from flightsw.processor import messages
from flightsw.readout.frames import Kind
from flightsw.readout.protocol import BIN_LENGTHS
from groundsim.emulator.network import Emulation
from groundsim.emulator.world import World
from groundsim.scenario.loading import load_scenario

_LONGEST_SEED = 3000
_ELEMENTS = {
    "OBJECT_NAME": "ONE",
    "EPOCH": "2027-03-04T00:00:00",
    "MEAN_MOTION": 1.7,
    "ECCENTRICITY": 0.001,
    "INCLINATION": 56,
    "RA_OF_ASC_NODE": 100,
    "ARG_OF_PERICENTER": 30,
    "MEAN_ANOMALY": 40,
    "NORAD_CAT_ID": 40001,
    "BSTAR": 0,
}


def packets() -> list[bytes]:
    """What the first satellite sends, with channels and modes, and in one band."""
    brief = ["duration_s=12", "downlink.before_s=5", "downlink.after_s=5", "burst.time_s=4"]
    brief += ["constellation.equipped=['A1', 'B3']", "particle=[]", "downlink.housekeeping_s=10"]
    sent = []
    for kind in ("modes.enabled=true", "format=1"):
        emulation = Emulation(World(load_scenario(settings=[*brief, kind])))
        emulation.run()
        sent += [each.packet for (node, _), each in emulation.ledger.entries.items() if not node]
    return [each for each in sent if len(each) < _LONGEST_SEED]


def frames() -> list[bytes]:
    ones = np.ones((3, 2, 2), np.int32)
    bins = flight.encode(Bins(7, ones, ones[..., 0], ones[..., 0]))
    reply = processor_frames.Reply(0x80, data=len(bins).to_bytes(4) + bins)
    sizes = BIN_LENGTHS
    numbers = [*flight.LAYOUTS, *messages.LAYOUTS]
    return [
        bins,
        bytes(processor_frames.REPLY.build(reply._asdict())),
        *(flight.encode(flight.PacketIn(1, each)) for each in packets()[:6]),
        *(bytes([Kind.BIN]) + bytes(2 + size) for size in sizes),
        *(bytes([number]) + bytes(size) for number in numbers for size in (0, 8, 12, 24, 112)),
    ]


def contacts() -> list[bytes]:
    lines = [
        "@ 2028/06/21-03:00:00",
        "^ 1",
        "a contact +0 +40 1 2 4000 1.0",
        "a range +0 +40 1 2 1",
        "a contact 2028/06/21-03:00:00 +9 2 13 1e3",
        "c contact +0 1 2 2000 0.5",
        "d contact * 2 13",
    ]
    plan = "\n".join(lines)
    return [plan.encode(), f"## begin ionadmin\n{plan}\nq\n## end ionadmin\n".encode()]


def tables() -> list[bytes]:
    def table(header: str, row: str) -> str:
        rows = (row.format(at=at, next=at + 1, n=40 + at * 7 % 11) for at in range(12))
        return "\n".join([header, *rows, ""])

    texts = [
        table("time_s,+X,-X", "{at}.0,{n},{n}"),
        table("# T0 = 608633290.5 MET\ntstart;tstop;rate;error", "{at};{next};{n},5;6,1"),
        table("'SAT' '04/03/27' 18367.000\n40.00 2000.00\n0.0 1.0", " {at}.000 {n}"),
        table("utc counts livetime\n(UTC) (cnt) (s)", "2027-03-04T05:06:{at:02d} {n} 0.9"),
        table("Emin (keV): 25 150\nEmax (keV): 150 900", "{at}\t{n}\t{next}"),
        table("time energy", "0.0{n}{at} {n}"),
        table("mjd,counts_25-150keV", "61468.0000{at:02d},{n}"),
        table("t_s,gt0.1MeV,gt0.5MeV,gt2MeV", "{at}00,5e7,{n}e5,3e5"),
    ]
    return [bytes([choice]) + each.encode() for each in texts for choice in range(5)]


def orbits() -> list[bytes]:
    lines = (
        "1 40001U 14050A   27063.00000000  .00000000  00000-0  00000-0 0  999",
        "2 40001  56.0000 100.0000 0010000  30.0000  40.0000  1.70000000 5000",
    )
    sp3 = ["#dP2027  3  4  0  0  0.00000000      12 ORBIT IGS20 FIT  ANY", "%c E  cc GAL"]
    for step in range(12):
        x, y = 29_600 * np.cos(step / 30), 29_600 * np.sin(step / 30)
        sp3 += [f"*  2027  3  4  0 {5 * step:2d}  0.0", f"PE01{x:14.6f}{y:14.6f}{10:14.6f}"]
    tags = "".join(f"<{key}>{value}</{key}>" for key, value in _ELEMENTS.items())
    texts = [
        "\n".join(["ONE", *map(fix_checksum, lines)]),
        "\n".join(lines),
        "\n".join(sp3),
        json.dumps([_ELEMENTS]),
        "\n".join(",".join(map(str, each)) for each in (_ELEMENTS, _ELEMENTS.values())),
        "CCSDS_OMM_VERS = 2.0\n" + "".join(f"{key} = {each}\n" for key, each in _ELEMENTS.items()),
        f'<?xml version="1.0"?><ndm><omm><body><segment>{tags}</segment></body></omm></ndm>',
    ]
    return [each.encode() for each in texts]
