"""`grbnet processor`."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

from groundsim.core.errors import InputError
from groundsim.core.paths import Paths, path_list
from groundsim.formats.results import Json
from groundsim.hil.processor.leon3 import build_program, in_qemu
from groundsim.hil.serving import Address, served


@contextlib.contextmanager
def processor(
    *, tcp_port: Address | None = None, algorithm: str | None = None, leon3: Paths | None = None
) -> Iterator[str]:
    """Serve our flight software on a pty, or on a loopback port (0 for any) or `HOST:PORT`.

    Yields what to open with pyserial. `algorithm` replaces the trigger that a scenario names. With
    the C sources `leon3`, it serves that trigger alone, on a LEON3 in QEMU and always over TCP.
    """
    if leon3 and algorithm:
        raise InputError("give either an algorithm or the sources for the LEON3")
    if leon3:
        with tempfile.TemporaryDirectory() as scratch:
            program = build_program(path_list(leon3), Path(scratch))
            with in_qemu(program, tcp_port or 0) as url:
                yield url
        return
    from groundsim.hil.processor.server import exchange_with, our_service

    with exchange_with(our_service(algorithm)) as exchange, served(exchange, tcp_port, 0) as port:
        yield port


def replay_processor(recording: str | Path, port: str, *, baud: int = 115_200) -> Json:
    """Send a recording's messages to the processor at `port`, and compare its answers with those.

    It stops at the first that differs. The processors' names and their costs may differ.
    """
    from flightsw.processor.messages import comparable, shown
    from groundsim.hil.processor.recording import ProcessorRecording
    from groundsim.hil.processor.session import connected
    from groundsim.scenario.processors import ProcessorSettings

    transcript = ProcessorRecording.load(Path(recording)).transcript
    places = [at for at, (sent, _) in enumerate(transcript) if sent]
    if not places:
        raise InputError(f"{recording}: it holds no message to send")
    with connected(port, baud, ProcessorSettings().timeout_s) as session:
        for at, stop in itertools.pairwise([*places, len(transcript)]):
            answer = session.exchange(transcript[at][1])
            # An interrupted recording may lack the end of its last answer.
            for (_, wanted), found in zip(transcript[at + 1 : stop], answer, strict=False):
                if comparable(wanted) != comparable(found):
                    sides = {"sent": transcript[at][1], "recorded": wanted, "found": found}
                    difference = {"message": at + 1} | {
                        key: shown(data) for key, data in sides.items()
                    }
                    return {
                        "ok": False,
                        "messages": len(transcript),
                        "first_difference": difference,
                    }
    return {"ok": True, "messages": len(transcript), "first_difference": None}
