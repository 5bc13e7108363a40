"""The look that all figures share."""

import contextlib
import io
from collections.abc import Iterator

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

INK, MUTED = "#1d2733", "#8793a1"
BLUE, ORANGE, GREEN, RED = "#1f66b3", "#e08214", "#2b9455", "#c9303e"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#7e57b0", "#189aa6")  # the last two are purple and teal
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


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """A decorator or context under which figures take the shared look."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        yield


class _ShownFigure(Figure):
    """A figure that a notebook shows although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png_of(self)


def new_figure(height: float, width: float = 12.0) -> Figure:
    return _ShownFigure((width, height), dpi=140, layout="constrained")


def png_of(figure: Figure) -> bytes:
    image = io.BytesIO()
    with styled():
        figure.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def plain(name: str) -> str:
    """A user's name, safe from matplotlib's mathtext."""
    return name.replace("$", r"\$")
