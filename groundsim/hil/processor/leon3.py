"""Builds a C trigger for this machine or for a bare LEON3, and runs the latter in QEMU."""

import contextlib
import shutil
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

from flightsw import c
from groundsim.core.errors import InputError
from groundsim.hil.processor.link import ProcessorError, RefusedError, named
from groundsim.hil.serving import Address, listen, url_of

C_FOLDER = Path(c.__file__).parent
EXAMPLE = C_FOLDER / "boxcars.c"
_WAKE_S = 0.005
_SHIFT = 7
INSTRUCTION_S = 2**_SHIFT * 1e-9  # of QEMU's clock, so that an instruction is several timer ticks
_PACKAGES = {
    "cc": "gcc",
    "sparc64-linux-gnu-gcc": "gcc-sparc64-linux-gnu",
    "sparc64-linux-gnu-size": "gcc-sparc64-linux-gnu",
    "qemu-system-sparc": "qemu-system-sparc",
}
# A fused multiply-add rounds once, and the LEON3 has none.
_BOTH = ("-O2", "-ffp-contract=off", "-fno-math-errno", "-Werror=implicit", f"-I{C_FOLDER}")
_BARE = (
    *("sparc64-linux-gnu-gcc", *_BOTH, f"-I{C_FOLDER / 'leon3'}", "-m32", "-mcpu=leon3", "-mflat"),
    *("-ffreestanding", "-fno-pic", "-fno-stack-protector", "-fno-asynchronous-unwind-tables"),
    *("-nostdlib", "-static", "-no-pie", "-Wl,--build-id=none"),
)
_PLATFORM = ("leon3/start.S", "leon3/platform.c", "leon3/string.c", "processor.c")


class Program(NamedTuple):
    path: Path
    code_bytes: int  # of the trigger alone, with its constants
    static_bytes: int
    frame_bytes: int  # the largest that a function of the trigger puts on the stack


def build_library(sources: Sequence[Path], folder: Path) -> Path:
    library = folder / "libtrigger.so"
    # Without -Bsymbolic, the C library's `logf` would replace one that the trigger brings.
    _run(
        "cc", *_BOTH, "-shared", "-fPIC", "-Wl,-Bsymbolic", "-o", library, *_checked(sources), "-lm"
    )
    return library


def build_program(sources: Sequence[Path], folder: Path) -> Program:
    trigger, program = folder / "trigger.o", folder / "leon3.elf"
    _run(*_BARE, "-fstack-usage", "-r", "-o", trigger, *_checked(sources))
    platform = (C_FOLDER / each for each in _PLATFORM)
    _run(*_BARE, "-T", C_FOLDER / "leon3/memory.ld", "-o", program, *platform, trigger)
    code, data, zeroed = _run("sparc64-linux-gnu-size", trigger).splitlines()[1].split()[:3]
    lines = (line for path in folder.glob("*.su") for line in path.read_bytes().splitlines())
    frame = max((int(line.split(b"\t")[-2]) for line in lines), default=0)
    return Program(program, int(code), int(data) + int(zeroed), frame)


@contextlib.contextmanager
def in_qemu(program: Program, address: Address = 0) -> Iterator[str]:
    """Yields the URL of its UART. If the program has halted, an error from the block says so."""
    with listen(address) as listener:
        uart = f"socket,id=uart,fd={listener.fileno()},server=on,wait=off,nodelay=on"
        command = [
            *(
                _found("qemu-system-sparc"),
                "-M",
                "leon3_generic",
                "-nodefaults",
                "-display",
                "none",
            ),
            *("-icount", f"shift={_SHIFT},sleep=off", "-kernel", str(program.path)),
            *("-chardev", uart, "-serial", "chardev:uart", "-monitor", "stdio"),
        ]
        url, log = url_of(listener), program.path.with_suffix(".log")
        with log.open("w") as file:
            qemu = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=file,
                cwd=log.parent,
                pass_fds=[listener.fileno()],
            )
    waking = threading.Thread(target=_keep_awake, args=[qemu.stdin], daemon=True)
    waking.start()
    try:
        yield url
    except ProcessorError as error:
        cause = str(error).replace(named(url), "the LEON3")
        if words := log.read_text(errors="replace").strip():
            cause = f"QEMU has halted ({words.splitlines()[0]}); {cause}"
        elif not isinstance(error, RefusedError):
            cause = f"the trigger may loop for ever, or overflow its stack; {cause}"
        raise InputError(cause) from None
    finally:
        qemu.kill()
        qemu.wait()
        waking.join()


def _keep_awake(monitor: IO[bytes]) -> None:
    """Once its UART has been full, QEMU 7.2 reads the port only if something else wakes it."""
    with contextlib.suppress(OSError), monitor:
        while monitor.write(b"\n"):
            time.sleep(_WAKE_S)


def _checked(sources: Sequence[Path]) -> list[Path]:
    for path in sources:
        if path.suffix != ".c" or not path.is_file():
            raise InputError(f"{path}: there is no such .c file")
    return [path.absolute() for path in sources]


def _found(program: str) -> str:
    if (path := shutil.which(program)) is None:
        package = _PACKAGES[program]
        raise InputError(f"{program} not found; on Debian or Ubuntu: apt-get install {package}")
    return path


def _run(program: str, *arguments: object) -> str:
    command = [_found(program), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise InputError(f"{program} failed:\n" + "\n".join(done.stderr.splitlines()[:25]))
    return done.stdout
