"""What the commands with a board share: the virtual board, and a scenario as a board needs it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from flightsw.readout.frames import ADC_BITS, CLOCK_HZ, MOST_PLATES
from flightsw.readout.protocol import CHANNELS
from groundsim.core.errors import InputError
from groundsim.core.progress import Progress
from groundsim.formats.samples import read_samples
from groundsim.hil.link import Link, open_port
from groundsim.hil.serving import served
from groundsim.scenario.electronics import FrontEndSettings
from groundsim.scenario.loading import with_detector_keys
from groundsim.scenario.model import Scenario
from groundsim.spacecraft.detector.detector import Detector
from groundsim.spacecraft.detector.front_end import FrontEnd


def front_end_of(
    settings: FrontEndSettings,
    detector: Detector,
    clock_hz: float = CLOCK_HZ,
    adc_bits: int = ADC_BITS,
) -> FrontEnd:
    crystal = detector.analyser.scintillator
    return FrontEnd(
        settings.decay_ns * 1e-9 if settings.decay_ns else crystal.decay_s,
        settings.electrons_per_kev or crystal.electrons_per_kev,
        settings.rise_ns * 1e-9,
        settings.noise_lsb,
        settings.lsb_per_kev,
        settings.pedestal_lsb,
        settings.drift_lsb,
        settings.undershoot,
        clock_hz,
        adc_bits,
        settings.slow_share,
        settings.slow_decay_ns * 1e-9,
    )


def with_board_channels(scenario: Scenario, detector: Detector) -> Scenario:
    """If the board has too few channels for its detector, all get one for the whole range."""
    if detector.analyser.scintillator.tiles > 1:
        raise InputError("detector.tiles must be 1, as the board has one readout for each plate")
    edges_kev = detector.design.channels_kev
    if len(edges_kev) - 1 <= CHANNELS:
        return scenario
    if detector.file:
        raise InputError(
            f"detector.response: the file has {len(edges_kev) - 1} channels, "
            f"but the board has only {CHANNELS}"
        )
    return with_detector_keys(scenario, channels_kev=[edges_kev[0], edges_kev[-1]])


@contextlib.contextmanager
def reporting_tools() -> Iterator[None]:
    """A missing tool, or RTL that a tool refuses, is bad input."""
    from hdl_tb.toolchain import ToolError

    try:
        yield
    except ToolError as error:
        raise InputError(str(error)) from None


@contextlib.contextmanager
def virtual_board(
    plates: int = 4,
    *,
    rtl: str | Path | None = None,
    tcp_port: int | None = None,
    samples: str | Path | None = None,
) -> Iterator[str]:
    """Serve the Verilated RTL on a pty, or on a loopback port (0 for any).

    Yields what to open with pyserial. A file of `samples` is played into the ADC pins over and
    over, with a pulse on the PPS pin once a second.
    """
    from hdl_tb.board import virtual

    if not 1 <= plates <= MOST_PLATES:
        raise InputError(f"a board has 1 to {MOST_PLATES} plates, not {plates}")
    adc = None if samples is None else read_samples(Path(samples), plates, ADC_BITS)
    with reporting_tools():
        board = virtual.VirtualBoard(plates, Path(rtl) if rtl else None)
        with served(virtual.running(board, adc), tcp_port) as address:
            yield address


@contextlib.contextmanager
def linked(
    port: str | None, rtl: str | Path | None, plates: int, timeout_s: float, progress: Progress
) -> Iterator[Link]:
    progress("Connecting", 0.0)
    with (
        virtual_board(plates, rtl=rtl, tcp_port=0)
        if port is None
        else contextlib.nullcontext(port) as address,
        open_port(address, timeout_s) as opened,
    ):
        link = Link(opened, port or "the virtual board", timeout_s)
        link.identify(plates)
        progress("Connecting", 1.0)
        yield link
