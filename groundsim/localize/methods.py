"""The names of the methods, apart from their heavy imports."""

from typing import Literal

Method = Literal["xcorr", "timing", "joint"]
