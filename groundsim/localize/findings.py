"""What a fit found doubtful. Code asks for a finding's type and figures, never for its text."""

from dataclasses import dataclass
from typing import Literal

from groundsim.core.modes import Mode

Cause = Literal["second source", "background", "search_s"]


@dataclass(frozen=True)
class Finding:
    """`str` gives the text. It is a warning, unless it casts no doubt on the position."""

    @property
    def is_warning(self) -> bool:
        return True


@dataclass(frozen=True)
class LeftOut(Finding):
    """Why a satellite has no part in the timing."""

    satellite: str


class NoUsableBins(LeftOut):
    def __str__(self) -> str:
        return f"{self.satellite} has no usable bins"


class BurstNotSeen(LeftOut):
    def __str__(self) -> str:
        return f"{self.satellite} has no data at the burst's peak, or none that show it"


@dataclass(frozen=True)
class Occulted(LeftOut):
    body: str
    is_warning = False

    def __str__(self) -> str:
        return f"{self.body} hides the burst from {self.satellite}"


@dataclass(frozen=True)
class Untimed(LeftOut):
    sigma: float
    bin_s: float

    def __str__(self) -> str:
        cause = (
            f"at {self.sigma:.1f} sigma, the burst is too faint to be timed there"
            if self.sigma < 5
            else f"it has an excess of {self.sigma:.0f} sigma, but its bins of {self.bin_s:.3g} s "
            "show no shape that can be timed against the others"
        )
        return f"{self.satellite} is left out: {cause}"


@dataclass(frozen=True)
class StrayArrival(LeftOut):
    offset_s: float
    sigma_s: float

    def __str__(self) -> str:
        return (
            f"{self.satellite} contradicts the others: the burst arrives there "
            f"{1e3 * self.offset_s:+.1f} ms off (its error is {1e3 * self.sigma_s:.2g} ms), so its "
            "timing is not used; check its clock"
        )


@dataclass(frozen=True)
class ArrivalScatter(Finding):
    satellites: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"the arrival times at {', '.join(self.satellites)} fit no direction, so their errors "
            "were widened; check the clocks and positions"
        )


@dataclass(frozen=True)
class Spike(Finding):
    satellite: str
    time_s: float
    sigma: float
    burst_sigma: float  # the burst's significance in that satellite

    @property
    def is_warning(self) -> bool:
        """Hits are common. One that rivals the burst may have taken a part of it along."""
        return self.sigma > self.burst_sigma / 3

    def __str__(self) -> str:
        return (
            f"{self.satellite} has a spike at {self.time_s:.3f} s ({self.sigma:.0f} sigma) that "
            "the others do not show, probably a particle hit; those bins are not used"
        ) + ". It shows no burst beside that, so its clock may be far off instead" * (
            self.burst_sigma < 3
        )


@dataclass(frozen=True)
class ShortenedWindow(Finding):
    excess_s: tuple[float, float]
    used_s: tuple[float, float]
    cause: Cause

    def __str__(self) -> str:
        whole, part = (
            f"{first:.2f} to {last:.2f} s" for first, last in (self.excess_s, self.used_s)
        )
        why = {
            "second source": f"the excess from {whole} does not fit one source",
            "background": f"no background fits round the excess from {whole}",
            "search_s": f"search_s is a small part of the excess from {whole}",
        }
        return f"{why[self.cause]}, so only {part} is used, and the rest counts as background"


@dataclass(frozen=True)
class UnlikeShapes(Finding):
    distortion: float

    def __str__(self) -> str:
        return (
            f"the light curves differ in shape by about {self.distortion:.0%}, as they do between "
            "energy bands or if there are two sources, so the errors were widened"
        )


@dataclass(frozen=True)
class TwoSources(Finding):
    satellites: tuple[str, ...]
    time_s: float

    def __str__(self) -> str:
        return (
            f"the light curves do not fit one source: at {self.time_s:.2f} s, "
            f"{', '.join(self.satellites)} have an excess over the fit, so there are two sources "
            "or very different energy bands; to choose a source, give search_s"
        )


class FaintFlash(Finding):
    def __str__(self) -> str:
        return "the flash has so few counts that only its arrival times are used"


class NoNormals(Finding):
    def __str__(self) -> str:
        return "no plate has a normal, so `joint` is `timing`"


class Saturation(Finding):
    def __str__(self) -> str:
        return "the burst saturates the detectors, so only the onset of their dead time is used"


class CountsFromBehind(Finding):
    def __str__(self) -> str:
        return (
            "plates that face away count the burst too, which the cosine law does not allow, so "
            "that was fitted and the errors were widened; give their response"
        )


@dataclass(frozen=True)
class StrayRates(Finding):
    satellite: str
    sigma: float

    def __str__(self) -> str:
        return (
            f"the count rates of {self.satellite} contradict the others by {self.sigma:.0f} sigma, "
            "so they are not used"
        )


class RateScatter(Finding):
    def __str__(self) -> str:
        return (
            "the count rates fit the response model badly, so its errors were widened; check the "
            "normals and areas"
        )


class RatesAgainstTimes(Finding):
    CAUSE = (
        "the count rates, or the Earth's shadow, contradict the arrival times, so check the "
        "normals, areas and positions"
    )

    def __str__(self) -> str:
        return f"{self.CAUSE}; the times agree with each other, and are used alone"


@dataclass(frozen=True)
class SeveralSpots(Finding):
    modes: tuple[Mode, ...]

    def __str__(self) -> str:
        places = "; ".join(
            f"RA {each.ra_deg:.3f}, Dec {each.dec_deg:+.3f} ({each.probability:.0%})"
            for each in self.modes
        )
        return f"the position is ambiguous, with mirror spots or separate regions at {places}"


@dataclass(frozen=True)
class Ring(Finding):
    reach_deg: float

    def __str__(self) -> str:
        return (
            f"the region is a ring or an arc, with 90% of it within {self.reach_deg:.0f} degrees "
            "of the position, so use the sky map and not the radius"
        )
