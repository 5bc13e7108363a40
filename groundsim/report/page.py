"""Self-contained HTML pages, and the look that all figures share."""

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

from groundsim import __version__
from groundsim.formats.scenario_model import Scenario

INK, MUTED = "#1d2733", "#8793a1"
BLUE, ORANGE, GREEN, RED, PURPLE, TEAL = COLOURS = ("#1f66b3", "#e08214", "#2b9455", "#c9303e", "#7e57b0", "#189aa6")
ASSUMED = (
    "Link rates, station sites, particle and belt rates, and the detector's electronics are assumed, not measured. "
    "The manual's page on physics and assumptions lists them."
)
_STYLE = {
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "text.color": INK,
    "axes.labelcolor": INK,
    "xtick.color": INK,
    "ytick.color": INK,
    "legend.frameon": False,
    "legend.fontsize": 10,
    "axes.prop_cycle": cycler(color=COLOURS),
}


@dataclass
class Section:
    title: str
    text: str = ""
    tables: list[tuple[Sequence[str], Sequence[Sequence[Any]]]] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    notes: Sequence[str] = ()


def styled() -> Any:
    """A decorator or context under which figures take the shared look."""
    return matplotlib.rc_context(_STYLE)  # type: ignore[arg-type]


def new_figure(height: float, width: float = 12.0) -> Figure:
    return Figure((width, height), dpi=140, layout="constrained")


def describe(scenario: Scenario, satellites: int) -> str:
    detector = scenario.detector
    return (
        f"{satellites} satellites, geometry {detector.geometry}, {detector.bin_ms:g} ms bins, environment "
        f"{scenario.environment.preset}, epoch {scenario.epoch}, seed {scenario.seed}"
    )


def plain(name: str) -> str:
    """A user's name, safe from matplotlib's mathtext."""
    return name.replace("$", r"\$")


def number(value: float | None, unit: str = "", digits: int = 3) -> str:
    if value is None:
        return "n/a"
    return (f"{value:,.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:.{digits}g}") + unit


def write_page(
    path: Path, title: str, subtitle: str, tiles: Iterable[tuple[str, str]], sections: Iterable[Section]
) -> None:
    """All text is escaped, so names from users' files stay text."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    environment.filters["png"] = _png
    page = environment.get_template("page.html").render(
        title=title, subtitle=subtitle, tiles=tiles, sections=sections, version=__version__
    )
    path.write_text(page, encoding="utf-8")


def _png(figure: Figure) -> str:
    image = io.BytesIO()
    with styled():
        figure.savefig(image, format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
