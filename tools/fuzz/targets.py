"""What is done with each input. Checksums are mended, so that mutations reach the code behind."""

import binascii
import contextlib
import functools
import math
import tempfile
from pathlib import Path

import numpy as np

from flightsw.messages import MessageError
from flightsw.packets import codec, layouts
from flightsw.packets.scanner import Found, scan
from flightsw.processor import frames as processor_frames
from flightsw.processor import messages
from flightsw.readout.frames import SYNC, Kind
from flightsw.readout.protocol import BinRecord, new_deframer
from groundsim.core import limits
from groundsim.core.timescale import parse_utc
from groundsim.formats.curves import read_curve_file
from groundsim.formats.flux_table import read_flux_table
from groundsim.formats.ion import parse_contacts
from groundsim.formats.orbit_files import read_orbits
from groundsim.formats.reading import CurveOptions
from groundsim.ground.contents import CurvePacket, content_of
from groundsim.ground.expansion import unpacked
from groundsim.ground.segment import GroundSegment, Settings
from tools.fuzz import FOLDER

_EPOCH_S = parse_utc("2027-03-04T00:30:00") / 1e6  # The seeds' orbits cover it.
_PACKETS_A_GROUND = 32  # The scanner and the ground are slow, so they get only some inputs.
_SCRATCH = tempfile.TemporaryDirectory()
# Two events that lie hours apart would otherwise take seconds and gigabytes to bin.
limits.CURVE_SAMPLES = 100_000
_OPTIONS = (
    CurveOptions(),
    CurveOptions(values="counts", time_unit="s", layout="bins"),
    CurveOptions(values="rates", time_unit="ms", layout="bins", band_kev=(25.0, 150.0)),
    CurveOptions(time_unit="s", layout="events"),
)


@functools.cache
def _context() -> tuple[bytes, bytes]:
    """One satellite's trigger, calibration and pose, with which a curve is used, and a curve."""
    seeds = [each.read_bytes() for each in sorted((FOLDER / "packets" / "corpus").glob("seed*"))]
    kinds = (layouts.TRIGGER, layouts.CALIBRATION, layouts.POSE, layouts.CURVE)
    *before, curve = (next(p for p in seeds if codec.kind_of(p) is each) for each in kinds)
    return b"".join(before), curve


def packets(data: bytes) -> None:
    body = data[:4] + max(len(data) - 7, 0).to_bytes(2) + data[6:-2]
    mended = body + codec.crc16(body).to_bytes(2)
    with contextlib.suppress(codec.PacketError):
        if isinstance(content_of(codec.decode(mended), mended), CurvePacket):
            unpacked(mended)
    if mended[-1] % _PACKETS_A_GROUND:
        return
    pieces = scan([data])
    assert sum(len(p.data) if isinstance(p, Found) else p.length for p in pieces) == len(data)
    if codec.kind_of(mended) is layouts.CALIBRATION:  # Another detector would cost a Monte Carlo.
        return
    ground = GroundSegment(Settings(clock="stopwatch"))
    before, curve = _context()
    ground.receive_data(before + mended + curve, 0)
    ground.close()
    while ground.next_event() is not None:
        pass


def frames(data: bytes) -> None:
    """The board's frames, and the processor's frames and messages."""
    body = data[:3] + bytes([len(data[3:258])]) + data[3:258]
    stream = data + bytes([SYNC]) + body + codec.crc16(body).to_bytes(2)
    for frame in new_deframer().feed(stream):
        if frame.kind == Kind.BIN:
            BinRecord.decode(frame.payload)
    checked = data + binascii.crc32(data).to_bytes(4)
    escaped = checked.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc")
    streams = processor_frames.Streams()
    for found in processor_frames.Deframer().feed(data + b"\xc0" + escaped + b"\xc0"):
        if found:
            streams.take(0, found.data)
    whole = [data]
    with contextlib.suppress(ValueError):
        whole += streams.messages()
    for message in whole:
        messages.shown(message)
        with contextlib.suppress(MessageError):
            messages.decode(message)


def contacts(data: bytes) -> None:
    for contact in parse_contacts(data.decode("latin-1"), "plan", round(_EPOCH_S * 1e6), 18):
        assert contact.start < contact.stop
        assert contact.duration(1000) > 0


def tables(data: bytes) -> None:
    """The first byte chooses the reader and its options."""
    choice, path = data[0] % (len(_OPTIONS) + 1) if data else 0, _file(data[1:])
    if choice == len(_OPTIONS):
        assert (np.diff(read_flux_table(path, _EPOCH_S).gst_s) > 0).all()
        return
    curve = read_curve_file(path, _OPTIONS[choice]).curve
    assert np.isfinite(curve.counts).all() and (curve.counts >= 0).all()
    assert np.isfinite(curve.stop_s).all() and (curve.width_s > 0).all()


def orbits(data: bytes) -> None:
    for orbit in read_orbits(_file(data), _EPOCH_S).values():
        assert orbit.coverage
        if orbit.covers(_EPOCH_S, _EPOCH_S):
            assert math.isfinite(np.sum(orbit.state(np.array([_EPOCH_S]))))


def _file(data: bytes) -> Path:
    path = Path(_SCRATCH.name) / "input"
    path.write_bytes(data)
    return path
