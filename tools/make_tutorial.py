"""Runs the tutorial's commands, and renews what it shows of their output and reports."""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from tools.measure import DOCS, FIGURES

TUTORIAL = DOCS / "tutorial.md"
STEP = re.compile(r"```sh\n([^`]*)```\n\n```text\n(.*?)```", re.DOTALL)
_WINDOW = "1100,1250"


def run_step(commands: str, folder: Path) -> str:
    """What the last of the commands prints."""
    for line in commands.splitlines():
        _, *words = shlex.split(line, comments=True)
        command = [sys.executable, "-m", "groundsim", *words]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode != line.endswith("# exits with 1"):
            sys.exit(f"{line}\n{done.stdout}{done.stderr}")
    report = folder / words[words.index("--out") + 1] / "report.html"
    photograph(report, FIGURES / f"tutorial-{words[0]}.png")
    return done.stdout


def photograph(page: Path, picture: Path) -> None:
    options = ["--headless", "--no-sandbox", "--hide-scrollbars", f"--window-size={_WINDOW}"]
    command = ["chromium", *options, f"--screenshot={picture}", page.as_uri()]
    subprocess.run(command, check=True, capture_output=True)
    Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        picture, optimize=True
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:

        def renewed(step: re.Match[str]) -> str:
            return f"```sh\n{step[1]}```\n\n```text\n{run_step(step[1], Path(scratch))}```"

        TUTORIAL.write_text(STEP.sub(renewed, TUTORIAL.read_text()))
