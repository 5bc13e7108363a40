"""What each satellite says about its arrival time, and what that says about the sky."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import chdtrc

from flightsw.numeric import Floats, Ints, kernel
from groundsim.core.vectors import LIGHT_KM_S, unit

_OUTLIER_CHI2 = 17.0
_MISFIT_CHANCE = 1e-4


@dataclass(frozen=True)
class Delay:
    """A likelihood for one satellite's arrival time, against an origin that all share and none knows.

    If it is not Gaussian, `density` tabulates it on equal steps from `first_s`.
    """

    name: str
    position_km: Floats
    mean_s: float
    sigma_s: float
    density: Floats | None = None
    first_s: float = 0.0
    step_s: float = 0.0

    @classmethod
    def tabulated(
        cls, name: str, position_km: Floats, lags_s: Floats, log_likelihood: Floats
    ) -> "Delay":
        density, step_s = (
            np.exp(log_likelihood - log_likelihood.max()),
            float(lags_s[1] - lags_s[0]),
        )
        mean_s = float(np.average(lags_s, weights=density))
        sigma_s = math.sqrt(np.average((lags_s - mean_s) ** 2, weights=density) + step_s**2 / 100)
        return cls(name, position_km, mean_s, sigma_s, density, float(lags_s[0]), step_s)

    @property
    def finest_s(self) -> float:
        """The sigma of its narrowest peak, roughly."""
        if self.density is None:
            return self.sigma_s
        return min(
            self.sigma_s,
            self.step_s
            * math.sqrt(
                self.density.sum() / max((np.diff(np.sqrt(self.density)) ** 2).sum() * 4, 1e-300)
            ),
        )

    def shifted(self, by_s: float) -> "Delay":
        return replace(self, mean_s=self.mean_s + by_s, first_s=self.first_s + by_s)

    def blurred(self, sigma_s: float) -> "Delay":
        """With a further Gaussian error."""
        wider = replace(self, sigma_s=math.hypot(self.sigma_s, sigma_s))
        if self.density is None or sigma_s < 0.2 * self.step_s:
            return wider
        if sigma_s > 1.5 * self.sigma_s:
            return replace(wider, density=None)
        width = sigma_s / self.step_s
        margin = int(6 * width) + 1
        density = gaussian_filter1d(
            np.pad(self.density, margin), width, mode="constant", truncate=6
        )
        return replace(wider, density=density, first_s=self.first_s - margin * self.step_s)


@dataclass(frozen=True)
class Wavefront:
    """The plane wave that fits the delays best."""

    direction: Floats
    origin_s: float
    chi2: float

    def arrival_s(self, position_km: Floats) -> float:
        return self.origin_s - float(position_km @ self.direction) / LIGHT_KM_S


def _centred(delays: list[Delay]) -> tuple[Floats, Floats, Floats]:
    """Weights, light times from the weighted centre, and arrival times."""
    weight = np.array([each.sigma_s**-2 for each in delays])
    light_s = np.array([each.position_km for each in delays]) / LIGHT_KM_S
    return (
        weight,
        light_s - np.average(light_s, axis=0, weights=weight),
        np.array([each.mean_s for each in delays]),
    )


def fit_wavefront(delays: list[Delay]) -> Wavefront:
    """Least squares over unit vectors, solved through its Lagrange multiplier."""
    weight, light_s, arrival_s = _centred(delays)
    centred_s = arrival_s - np.average(arrival_s, weights=weight)
    curvature, axes = np.linalg.eigh(light_s.T * weight @ light_s)
    pull = -axes.T @ (light_s.T @ (weight * centred_s))
    gaps = curvature - curvature[0]
    high = float(np.linalg.norm(pull)) + 1e-100
    low = high * 1e-18
    for _ in range(48):
        middle = math.sqrt(low * high)
        low, high = (
            (middle, high)
            if sum(
                (p / (g + middle)) ** 2 for p, g in zip(pull.tolist(), gaps.tolist(), strict=True)
            )
            > 1
            else (low, middle)
        )
    parts = pull / (gaps + high)
    parts[0] = math.copysign(
        math.sqrt(max(0.0, 1 - parts[1] ** 2 - parts[2] ** 2)), parts[0]
    )  # also with a mirror
    direction = unit(axes @ parts)
    origin_s = np.average(
        arrival_s + np.array([each.position_km for each in delays]) @ direction / LIGHT_KM_S,
        weights=weight,
    )
    return Wavefront(
        direction, float(origin_s), float(weight @ (centred_s + light_s @ direction) ** 2)
    )


def reconcile(delays: list[Delay]) -> tuple[list[Delay], Wavefront, list[str]]:
    """Leave out satellites that contradict the rest. If none can be singled out, widen all. Returns warnings."""
    kept, front = list(delays), fit_wavefront(delays)
    dropped: list[Delay] = []
    while len(kept) >= 5 and front.chi2 > _OUTLIER_CHI2 and len(dropped) < len(delays) / 3:
        fronts = [fit_wavefront(kept[:at] + kept[at + 1 :]) for at in range(len(kept))]
        worst = int(np.argmin([each.chi2 for each in fronts]))
        # Where all scatter more than they should, one must stand out from that scatter.
        scatter = (
            1.0 if len(kept) == 5 else max(1.0, min(4.0, fronts[worst].chi2 / (len(kept) - 4) / 2))
        )
        if front.chi2 - fronts[worst].chi2 < _OUTLIER_CHI2 * scatter:
            break
        dropped.append(kept.pop(worst))
        front = fronts[worst]
    warnings = [
        f"{each.name} contradicts the others: the burst arrives there "
        f"{1e3 * (each.mean_s - front.arrival_s(each.position_km)):+.1f} ms "
        f"off (its error is {1e3 * each.sigma_s:.2g} ms), so its timing is not used; check its clock"
        for each in dropped
    ]
    dof = max(1, len(kept) - 3)
    if chdtrc(dof, front.chi2) < _MISFIT_CHANCE:
        warnings.append(
            f"the arrival times at {', '.join(sorted(each.name for each in kept))} fit no direction (chi-square "
            f"{front.chi2:.0f} for {dof}), so their errors were widened; check the clocks and positions"
        )
        kept = [each.blurred(each.sigma_s * math.sqrt(front.chi2 / dof)) for each in kept]
        front = fit_wavefront(kept)
    return kept, front, warnings


class TimingScore:
    """The log likelihood of directions, with the unknown origin of the delays integrated out."""

    def __init__(self, delays: list[Delay]) -> None:
        self._delays = delays
        _, self._light_s, _ = _centred(delays)
        weight, light_s, _ = _centred([replace(each, sigma_s=each.finest_s) for each in delays])
        self.finest_rad = 1 / math.sqrt(
            max(np.linalg.eigvalsh(light_s.T * weight @ light_s)[-1], 1e-12)
        )

    def __call__(self, directions: Floats, blur_rad: float) -> Floats:
        # A pixel's offset moves all delays together, but this blur is independent; the root makes up for that.
        blur_s = (
            blur_rad
            * math.sqrt(max(1.0, len(self._delays) / 3))
            * np.linalg.norm(self._light_s, axis=1)
        )
        delays = [
            each.blurred(float(blur)) for each, blur in zip(self._delays, blur_s, strict=True)
        ]
        tables = [
            np.zeros(0)
            if each.density is None
            else np.log(np.maximum(each.density / each.density.max(), 1e-12))
            for each in delays
        ]
        terms = np.array(
            [(each.mean_s, each.sigma_s, each.first_s, each.step_s) for each in delays]
        )
        roughness = math.sqrt(
            sum(each.finest_s**-2 for each in delays) / sum(each.sigma_s**-2 for each in delays)
        )
        nodes = int(min(20, 3 * roughness + 0.5)) if any(map(len, tables)) else 0
        return _score(
            directions @ self._light_s.T,
            terms,
            np.concatenate(tables),
            np.cumsum([0, *map(len, tables)]),
            nodes,
        )


@kernel
def _score(lead_s: Floats, terms: Floats, tables: Floats, bounds: Ints, nodes: int) -> Floats:
    weight = 1 / terms[:, 1] ** 2
    node_s = 4 / math.sqrt(weight.sum()) / max(nodes, 1)
    result, values = np.empty(len(lead_s)), np.empty(2 * nodes + 1)
    for pixel in range(len(lead_s)):
        origin_s = 0.0
        for each in range(len(terms)):
            origin_s += weight[each] * (terms[each, 0] + lead_s[pixel, each])
        origin_s /= weight.sum()
        for node in range(len(values)):
            total = 0.0
            for each in range(len(terms)):
                arrival_s = origin_s + (node - nodes) * node_s - lead_s[pixel, each]
                value = -0.5 * weight[each] * (arrival_s - terms[each, 0]) ** 2
                size = bounds[each + 1] - bounds[each]
                if size:
                    position = (arrival_s - terms[each, 2]) / terms[each, 3]
                    at = bounds[each] + int(min(max(position, 0.0), size - 2.0))
                    if 0 <= position < size - 1:
                        value = tables[at] + (position % 1) * (tables[at + 1] - tables[at])
                    else:
                        value = min(value, tables[at])
                total += value
            values[node] = total
        top, mass = values.max(), 0.0
        for value in values:
            mass += math.exp(value - top)
        result[pixel] = top + math.log(mass)
    return result


@dataclass(frozen=True)
class Annulus:
    """The ring that one pair of satellites allows, in GCRS."""

    names: tuple[str, str]
    axis: Floats
    radius_deg: float
    sigma_deg: float


def annuli(delays: list[Delay]) -> list[Annulus]:
    """Every pair's ring, narrowest first."""
    rings = []
    for number, one in enumerate(delays):
        for other in delays[:number]:
            light_s = float(np.linalg.norm(one.position_km - other.position_km)) / LIGHT_KM_S
            if light_s > 0:
                lag_s, sigma_s = other.mean_s - one.mean_s, math.hypot(one.sigma_s, other.sigma_s)
                outer, radius, inner = np.degrees(
                    np.arccos(np.clip((lag_s + sigma_s * np.array([-1, 0, 1])) / light_s, -1, 1))
                )
                rings.append(
                    Annulus(
                        (one.name, other.name),
                        unit(one.position_km - other.position_km),
                        radius,
                        (outer - inner) / 2,
                    )
                )
    return sorted(rings, key=lambda ring: ring.sigma_deg or np.inf)
