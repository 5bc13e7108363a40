"""A host that is wired straight to a virtual board, so that the board's clock is the only one."""

from collections.abc import Mapping

from flightsw.numeric import Flags, Ints
from flightsw.readout.frames import CLOCK_HZ, Kind
from flightsw.readout.protocol import SPECTRUM_SLOTS, BinRecord, new_deframer
from groundsim.hil.link import Link
from hdl_tb.board.virtual import VirtualBoard

_TIMEOUT_S = 1.5  # of the board's time, in which the longest bin ends


class DirectHost:
    """It is its link's port and clock too.

    `arrivals` holds every bin that came, with the clock at which it did.
    Each command takes a further `latency_s` to be answered, as through a USB adapter.
    """

    def __init__(self, board: VirtualBoard, latency_s: float = 0.0) -> None:
        self.board = board
        self._latency_s = latency_s
        self._unread = bytearray()
        self.arrivals: list[tuple[int, BinRecord]] = []
        self.link = Link(self, "the virtual board", _TIMEOUT_S, self)
        self._deframer = new_deframer()
        self.link.identify(board.plates)

    @property
    def bins(self) -> list[BinRecord]:
        return [record for _, record in self.arrivals]

    def start(self, registers: Mapping[str, int]) -> list[str]:
        """As `Link.configure`; bins from before the start are forgotten."""
        self.link.write("run", 0)
        self.arrivals.clear()
        return self.link.configure(registers)

    def play(self, adc: Ints, pps: Flags) -> None:
        self._receive(self.board.play(adc, pps))

    def monotonic(self) -> float:
        return self.board.clocks / CLOCK_HZ

    def sleep(self, time_s: float) -> None:
        self._receive(self.board.run(round(time_s * CLOCK_HZ)))

    def spectrum(self, slots: int = SPECTRUM_SLOTS) -> list[int]:
        counts = []
        for slot in range(slots):
            self.link.write("spectrum_slot", slot)
            counts.append(self.link.read("spectrum_count"))
        return counts

    def write(self, data: bytes) -> None:
        self._unread = bytearray(self._receive(self.board.exchange(data)))
        self._unread += self._receive(self.board.run(round(self._latency_s * CLOCK_HZ)))

    def read(self, size: int) -> bytes:
        if len(self._unread) < size:
            self._unread += self._receive(self.board.exchange(b""))
        data = self._unread[:size]
        self._unread = self._unread[size:]
        return bytes(data)

    def _receive(self, data: bytes) -> bytes:
        self.arrivals += [
            (self.board.clocks, BinRecord.decode(frame.payload))
            for frame in self._deframer.feed(data)
            if frame.kind == Kind.BIN
        ]
        return data
