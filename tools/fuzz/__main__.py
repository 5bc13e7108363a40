"""Fuzz the parsers, each for 10 minutes by default. It needs `pip install atheris`.

Anything but a parser's own error or warning is a finding. The first input for each is kept in
`build/fuzz`, and the exit status is then 1.
"""

import argparse
import importlib
import shutil
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

from groundsim.core.errors import InputError, InputWarning
from tools.fuzz import FOLDER

_NAMES = ("packets", "frames", "contacts", "tables", "orbits")
# These come first, since numba cannot compile instrumented code.
_WITH_KERNELS = (
    "flightsw.compression",
    "flightsw.poisson_coder",
    "flightsw.readout.model",
    "groundsim.hil.grb1_recordings.model",
    "groundsim.core.lightcurve",
    "groundsim.core.area_table",
    "groundsim.spacecraft.detector.transport",
)


def _fuzz(name: str, seconds: int) -> None:
    """libFuzzer ends the process."""
    import atheris

    for module in _WITH_KERNELS:
        importlib.import_module(module)
    watched = ["flightsw.packets", "flightsw.processor", "flightsw.messages", "groundsim.formats"]
    watched += ["groundsim.ground", "groundsim.core.timescale"]
    with atheris.instrument_imports(include=watched):
        from tools.fuzz import targets

    corpus, target = FOLDER / name / "corpus", getattr(targets, name)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", InputWarning)

    def attempt(data: bytes) -> None:
        try:
            target(data)
        except InputError:
            pass
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            where = [each for each in frames if "site-packages" not in each.filename][-1]
            path = corpus.with_name(f"found-{Path(where.filename).stem}-{where.lineno}")
            if not path.exists():
                path.write_bytes(data)
                path.with_suffix(".txt").write_text(traceback.format_exc())

    options = [f"-max_total_time={seconds}", "-max_len=4000", "-timeout=30", "-rss_limit_mb=4000"]
    atheris.Setup(
        [name, str(corpus), f"-artifact_prefix={corpus.parent}/found-", *options], attempt
    )
    atheris.Fuzz()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_NAMES, default=_NAMES)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options, failed = parser.parse_args(), False
    if options.here:
        _fuzz(options.only[0], options.seconds)
    from tools.fuzz import seeds  # The fuzzing process must not import the parsers so early.

    for name in options.only:
        folder = FOLDER / name
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "corpus").mkdir(parents=True)
        for number, seed in enumerate(getattr(seeds, name)()):
            (folder / "corpus" / f"seed{number:03d}").write_bytes(seed)
        own = ["--here", "--only", name, "--seconds", str(options.seconds)]
        done = subprocess.run(
            [sys.executable, "-m", "tools.fuzz", *own], capture_output=True, errors="replace"
        )
        found = sorted(each.name for each in folder.glob("found-*") if not each.suffix)
        print(f"{name}: {done.stderr.strip().splitlines()[-1]}; found: {found or 'nothing'}")
        failed |= bool(found or done.returncode)
    sys.exit(failed)


if __name__ == "__main__":
    main()
