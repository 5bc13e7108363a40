"""The scenario: every key, its default and its meaning. The reference in the docs is made from this."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from flightsw.recorder import Policy
from flightsw.trigger.interface import SCORE_FLOOR
from groundsim import limits
from groundsim.formats.curves import Layout, TimeUnit, Values
from groundsim.formats.toml_model import Band, Declination, RightAscension, Section, Utc
from groundsim.localize.methods import Method

SCENARIO_FORMAT = 1


def _switch(value: object) -> object:
    return float(value) if isinstance(value, bool) else value


Scale = Annotated[float, BeforeValidator(_switch), Field(ge=0, le=100)]
Shape = Literal["short", "long", "gaussian", "norris"]
SOURCES = ("cosmic_rays", "showers", "afterglows", "belts", "flares")


class Constellation(Section):
    """Which satellites there are, and which carry detectors."""

    equipped: str | list[str] = "10101010 10101010 10101010"
    """A digit for each slot and a group for each plane, "all", or a list of names."""
    orbits: str | None = None
    """An SP3 or TLE file. Default: the nominal Walker 24/3/1, named A1 to C8."""


class Spacecraft(Section):
    """Further spacecraft with detectors. They point and relay as the Galileo satellites do."""

    kind: Literal["lunar", "walker", "file"] | None = None
    """One in `lunar` orbit, a `walker` constellation, or those in a TLE or SP3 `file`. Default: what the other keys
    imply.
    """
    name: str | None = Field(None, pattern=r"^[ -~]{1,8}$")
    """The lunar one's name (default "Moon"), or a prefix for the others' names."""
    walker: str | None = Field(None, pattern=r"^[0-9]{1,3}/[0-9]{1,3}/[0-9]{1,3}$")
    """Satellites, planes and phasing, as "6/3/1"."""
    radius_km: float | None = Field(None, ge=1800, le=400_000)
    """Of the orbit, from the centre of the Earth, or of the Moon (default 20000)."""
    inclination_deg: float = Field(56.0, ge=0, le=180)
    """Of a Walker constellation."""
    orbits: str | None = None
    """The file."""
    equipped: str | list[str] = "all"
    """As in `[constellation]`."""
    geometry: int | None = Field(None, ge=1, le=9)
    """Default: that of `[detector]`."""
    own_antenna: bool | None = None
    """Whether every station has a dish for each of them alone. Default: only for the lunar one (assumed)."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        implied: Literal["lunar", "walker", "file"] = "walker" if self.walker else "file" if self.orbits else "lunar"
        if (self.kind or implied) != implied or (self.walker and self.orbits):
            raise ValueError("a `walker` needs the key walker, a `file` the key orbits, and a `lunar` one neither")
        self.kind = implied
        total, planes, _ = map(int, (self.walker or "1/1/0").split("/"))
        if not total or not planes or total % planes:
            raise ValueError(f"walker = {self.walker!r}: the satellites must divide evenly among the planes")
        if self.walker and (self.radius_km or 0) < 6500:
            raise ValueError("a Walker constellation needs a radius_km of at least 6500, from the Earth's centre")
        return self


class Detector(Section):
    """The plates and their readout."""

    geometry: int = Field(3, ge=1, le=9)
    """The paper's geometry, 1 to 9."""
    bin_ms: float = Field(3.0, ge=0.1, le=64)
    """Width of a time bin, a whole number of microseconds."""
    area_cm2: float = Field(3600.0, ge=1, le=20_000)
    """Area of a full-size plate."""
    scintillator: Literal["ideal", "csi", "nai", "gagg"] | None = None
    """Default: `ideal` in the `paper` environment and `csi` in `meo`."""
    fidelity: Literal["binned", "event"] = "binned"
    """`event` follows every pulse; `binned` draws bins with the same statistics, much faster."""
    gain_error: float | None = Field(None, ge=0, le=0.3)
    """Scatter of the plates' true response, unknown to the ground. Default: 0 in `paper`, 0.03 (assumed) in `meo`."""
    clock_sigma_s: float = Field(0.0, ge=0, le=1)
    """Scatter of the satellites' clocks. The ground is told this figure, not the errors."""
    block_bins: int = Field(4096, ge=1)
    """Bins that the emulator computes at once. It changes the speed and no result."""

    @model_validator(mode="after")
    def _whole_ticks(self) -> Self:
        if abs(self.bin_ms * 1000 - round(self.bin_ms * 1000)) > 1e-6:
            raise ValueError("bin_ms must be a whole number of microseconds")
        return self


class Environment(Section):
    """The background. Each source is a factor on its usual rate, or true or false; the preset gives the default."""

    preset: Literal["meo", "paper"] = "meo"
    """`paper`: constant diffuse background and an ideal detector. `meo`: every source below (all assumed)."""
    diffuse: float = Field(1.0, ge=0.01, le=100)
    """The diffuse gamma-ray background, 4 counts/cm2/s."""
    cosmic_rays: Scale | None = None
    """Single cosmic-ray hits."""
    showers: Scale | None = None
    """Showers that hit several plates within 200 microseconds."""
    afterglows: Scale | None = None
    """Heavy ions that leave one plate glowing."""
    belts: Scale | None = None
    """The outer electron belt, and its ramps. The factor is on the count rate."""
    flares: Scale | None = None
    """Solar flares."""


class Trigger(Section):
    """The self-trigger."""

    algorithm: str = "coherent"
    """`coherent`, `focus`, `windows`, `gbm`, `batse`, or your own as `module:Class`."""
    threshold: float | None = Field(None, ge=SCORE_FLOOR, le=1000)
    """Default: the algorithm's own."""
    veto: bool = True
    """Whether the particle veto is on."""
    parameters: dict[str, Any] = {}
    """Keyword arguments for the algorithm."""


class Downlink(Section):
    """What each satellite sends."""

    policy: Policy = "full"
    """After a trigger, `quick_look` alone or the `full` record too; or all bins all the time, `continuous`."""
    quick_look_s: float = Field(4.0, ge=1, le=60)
    """Length of the quick look."""
    before_s: float = Field(60.0, ge=5, le=600)
    """Full record before the trigger."""
    after_s: float = Field(120.0, ge=5, le=3600)
    """Full record after the trigger."""
    housekeeping_s: float = Field(60.0, ge=1)
    """Interval between housekeeping packets."""
    storage_bytes: int = Field(16_000_000, ge=1000)
    """Size of the packet store (assumed)."""


class Station(Section):
    """A ground station."""

    name: str = Field(min_length=1, max_length=60)
    """Its name."""
    latitude_deg: float = Field(ge=-90, le=90)
    """North."""
    longitude_deg: float = Field(ge=-180, le=360)
    """East."""
    antennas: int = Field(1, ge=0, le=30)
    """Each serves one satellite at a time."""


_SITES = (
    ("Kiruna", 67.86, 20.96),
    ("Kourou", 5.25, -52.80),
    ("Redu", 50.00, 5.15),
    ("Reunion", -21.2, 55.57),
    ("Noumea", -22.27, 166.41),
    ("Papeete", -17.58, -149.62),
)


class Network(Section):
    """The links. No figure for Galileo's is published, so every default is assumed."""

    crosslink_bytes_per_s: float = Field(4000.0, ge=1, le=1e9)
    """Between satellites, each way."""
    downlink_bytes_per_s: float = Field(8000.0, ge=1, le=1e9)
    """From a satellite to a station."""
    overhead_bytes: int = Field(16, ge=0, le=1000)
    """Framing round each packet, and the size of an acknowledgement."""
    terminals: int = Field(2, ge=0, le=8)
    """Crosslinks that a satellite can hold at once."""
    slot_s: float = Field(40.0, ge=5, le=3600)
    """How long a crosslink lasts."""
    pointing_s: float = Field(2.0, ge=0)
    """Lost at the start of each slot."""
    longest_link_km: float = Field(60_000.0, gt=0)
    """Reach of a crosslink."""
    pass_s: float = Field(1200.0, ge=5, le=86400)
    """How long a dish stays on one satellite."""
    slew_s: float = Field(60.0, ge=0)
    """Lost when a dish changes satellite."""
    elevation_mask_deg: float = Field(5.0, ge=0, lt=90)
    """Lowest elevation for a station."""
    unequipped_relay: bool = False
    """Whether satellites with no detector relay too, and so take their turn at the dishes."""
    contact_plan: str | None = None
    """An ION contact plan, in place of the contacts and rates above. Nodes count from 1: satellites, then stations."""
    drain_s: float = Field(1800.0, ge=0, le=86400)
    """How long the links may go on after `duration_s`."""
    station: list[Station] = Field(
        default_factory=lambda: [Station(name=n, latitude_deg=lat, longitude_deg=lon) for n, lat, lon in _SITES],
        min_length=1,
        max_length=100,
    )
    """Default: Galileo's six control stations."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.pointing_s >= self.slot_s:
            raise ValueError("pointing_s must be shorter than slot_s")
        if len({station.name.lower() for station in self.station}) < len(self.station):
            raise ValueError("two stations have the same name")
        return self


class Ground(Section):
    """The ground segment."""

    method: Method | None = None
    """`xcorr`, `timing` or `joint`. Default: `joint`."""
    calibration_sigma: float = Field(0.03, ge=0, le=1)
    """How far `joint` trusts each plate's response."""
    processing_s: float = Field(2.0, ge=0)
    """Allowance in a notice's latency for ground lines and computing (assumed)."""


class Burst(Section):
    """A burst to inject. Without any `[[burst]]` there is one with these defaults; `burst = []` gives none."""

    time_s: float | None = Field(None, ge=0)
    """Onset at the Earth's centre. Default: half of `duration_s`."""
    ra_deg: RightAscension = 197.45
    """ICRS; degrees, or hours as "13h09m48s" or "13:09:48"."""
    dec_deg: Declination = -23.38
    """ICRS; degrees, or "-23:22:48"."""
    peak_flux: float = Field(1.9, gt=0, le=limits.PEAK_FLUX)
    """ph/cm2/s in 25-150 keV, over the brightest 256 ms."""
    shape: Shape = "short"
    """A `short` or `long` pulse avalanche, or one `gaussian` or `norris` pulse. Not used with a template."""
    width_s: float = Field(0.16, ge=0.001, le=100)
    """Sigma of a `gaussian` pulse, or decay time of a `norris` pulse."""
    rise_s: float | None = Field(None, ge=1e-5, le=1000)
    """The first time constant of a `norris` pulse. Default: `width_s`."""
    template: str | None = None
    """A measured light curve to use as the shape."""
    band_kev: Band = [50.0, 300.0]
    """The template's events to use, if they have energies. The default is where GBM sees bursts best."""
    values: Values | None = None
    """Whether the template holds `counts` or `rates`, if that is in doubt."""
    time_unit: TimeUnit | None = None
    """Whether its times are in `s` or `ms`, if that is in doubt."""
    layout: Layout | None = None
    """Whether its rows are `bins` or `events`, if that is in doubt."""


class Particle(Section):
    """A particle event to inject, on top of the environment's own."""

    kind: Literal["shower", "afterglow"] = "shower"
    """A shower hits all plates; an afterglow is in the first."""
    time_s: float | None = Field(None, ge=0)
    """Default: a quarter of `duration_s`."""
    satellite: str | None = None
    """Default: the first with detectors."""
    pulses: int = Field(500, ge=1, le=1_000_000)
    """Pulses in each plate that is hit."""
    decay_s: float = Field(0.02, ge=0.001, le=0.1)
    """Decay time of an afterglow."""


# For each kind of fault: the keys that it needs, and those that it may have.
_FAULT_KEYS = {
    "packet_loss": ("probability", "satellite station peer"),
    "bit_errors": ("probability", "satellite station peer"),
    "link_outage": ("satellite", "station peer"),
    "station_outage": ("station", ""),
    "satellite_outage": ("satellite", ""),
    "reboot": ("satellite", ""),
    "clock_offset": ("satellite offset_s", ""),
    "dead_plate": ("satellite", "plate"),
    "noisy_plate": ("satellite", "plate factor"),
    "trigger_storm": ("", "satellite plate every_s"),
}


class Fault(Section):
    """Something that goes wrong. A fault on links applies to those that have all the named nodes as ends."""

    kind: Literal[
        "packet_loss",
        "bit_errors",
        "link_outage",
        "station_outage",
        "satellite_outage",
        "reboot",
        "clock_offset",
        "dead_plate",
        "noisy_plate",
        "trigger_storm",
    ]
    """`packet_loss`, `bit_errors`, `link_outage`, `station_outage`, `satellite_outage`, `reboot`, `clock_offset`,
    `dead_plate`, `noisy_plate` or `trigger_storm`.
    """
    time_s: float = Field(0.0, ge=0, le=2 * limits.DURATION_S)
    """When it begins."""
    duration_s: float | None = Field(None, gt=0, le=2 * limits.DURATION_S)
    """Default: for good; a reboot takes 10 s."""
    satellite: str | None = None
    """The satellite that it strikes. A storm without one strikes all."""
    station: str | None = None
    """The station that it strikes."""
    peer: str | None = None
    """The other end of a link."""
    plate: str | None = None
    """Such as "+X". Default: the first."""
    probability: float | None = Field(None, ge=0, le=1)
    """Of losing a frame, or of an error in a bit."""
    offset_s: float | None = Field(None, ge=-100, le=100)
    """How far the clock is ahead."""
    factor: float | None = Field(None, gt=0, le=100)
    """A noisy plate's extra counts over the diffuse background. Default: 1."""
    every_s: float | None = Field(None, ge=1)
    """Between a storm's pulses. Default: 15."""

    @model_validator(mode="after")
    def _fitting_keys(self) -> Self:
        needed, allowed = (set(keys.split()) for keys in _FAULT_KEYS[self.kind])
        given = set(self.model_dump(exclude_none=True)) - {"kind", "time_s", "duration_s"}
        if needed - given:
            raise ValueError(f"a {self.kind} needs {' and '.join(sorted(needed - given))}")
        if given - needed - allowed:
            raise ValueError(f"{min(given - needed - allowed)} does not apply to a {self.kind}")
        if self.satellite and self.station and self.peer:
            raise ValueError("a link has two ends, but three are named")
        return self


class Command(Section):
    """A telecommand. The satellite itself judges the value."""

    time_s: float = Field(0.0, ge=0, le=2 * limits.DURATION_S)
    """When the ground sends it."""
    satellite: str | None = None
    """Default: every one with detectors."""
    parameter: Literal["threshold", "veto"]
    """The trigger's `threshold` or `veto`."""
    value: Annotated[float, BeforeValidator(_switch)]
    """A number, or true or false."""


class Budget(Section):
    """For `grbnet budget`: what to emulate, and the limits."""

    duration_s: float | None = Field(None, ge=10, le=limits.DURATION_S)
    """Default: a day, or the scenario's `duration_s` if that is not 120."""
    bursts_per_day: float = Field(2.7, ge=0, le=500)
    """Above 0.65 ph/cm2/s over the whole sky (assumed)."""
    samples: int = Field(60, ge=1, le=100_000)
    """Burst times for the first notice; a sixth as many are followed to the end of their record."""
    first_notice_s: float = Field(60.0, gt=0)
    """For 95% of short bursts, from the first trigger."""
    full_data_s: float = Field(600.0, gt=0, le=86400)
    """For every record, from the first trigger."""
    quick_look_bytes: float = Field(10_000.0, gt=0)
    """For each satellite; the paper asks for a hundredth of the record."""
    burst_bytes: float = Field(1_000_000.0, gt=0)
    """For each satellite and record, as in the paper."""
    link_use: float = Field(0.8, gt=0, le=1)
    """Share of all crosslink time, and of all downlink time."""
    lost_packets: int = Field(0, ge=0)
    """Dropped, or still queued at the end."""
    mass_kg: float | None = Field(None, gt=0)
    """On each satellite. Default: no limit."""
    power_w: float | None = Field(None, gt=0)
    """On each satellite. Default: no limit."""


class Hil(Section):
    """For `grbnet hil`: which bins come from the board. The others are emulated."""

    satellite: str | None = None
    """Default: the one that sees the first burst best."""
    start_s: float | None = Field(None, ge=0, le=limits.DURATION_S)
    """Default: 1.8 s before the first burst."""
    duration_s: float = Field(3.6, gt=0, le=300)
    """How long."""
    particles: bool = True
    """Whether to add a shower and an afterglow near the start."""
    timeout_s: float = Field(5.0, ge=0.3, le=3600)
    """How long the board may fail to answer."""


class Survey(Section):
    """For `grbnet survey`. Its method is `ground.method`."""

    steps: int = Field(72, ge=1, le=1440)
    """Moments in one orbit."""
    order: int = Field(5, ge=1, le=8)
    """HEALPix order of the grid; 5 is 1.8 degrees."""
    rebin: int | None = Field(None, ge=1, le=100)
    """For `xcorr`: a fixed re-binning factor. Default: the best for each burst."""
    co_add: Literal["helpful", "all"] = "helpful"
    """For `xcorr`: whether `all` lit plates are summed, as in the paper, or only the `helpful` ones."""
    verify: int = Field(0, ge=0, le=1_000_000)
    """Bursts to send through the whole emulator, as a check."""
    place: int = Field(0, ge=0)
    """Search for the best placement of so many satellites."""
    failures: bool = False
    """Whether to give the loss when any one satellite fails."""


class Candidate(Section):
    """An algorithm for `tune` to try."""

    algorithm: str
    """As `trigger.algorithm`."""
    parameters: dict[str, Any] = {}
    """Keyword arguments that stay fixed."""
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    """A list of values for each keyword argument; every combination is tried."""


class Tune(Section):
    """For `grbnet tune`."""

    candidate: list[Candidate] = Field(
        [Candidate(algorithm=name) for name in ("coherent", "focus", "gbm", "batse")], min_length=1
    )
    """Default: `coherent`, `focus`, `gbm` and `batse`."""
    thresholds: list[Annotated[float, Field(ge=SCORE_FLOOR, le=1000)]] = Field([], max_length=200)
    """Default: about thirty for each candidate, upwards from where it fires a few hundred times a day."""
    satellite_days: float = Field(4.0, ge=0.001, le=10_000)
    """Background for the scan, and as much again for the confirmation."""
    bursts: int = Field(240, ge=10, le=1_000_000)
    """Bursts for the scan, and as many again for the confirmation."""
    shape: Literal["short", "long", "scenario"] = "short"
    """Pulse avalanches, or the shape or template of the scenario's first burst."""
    max_false_per_day: float | None = Field(None, gt=0)
    """Limit on one satellite's false triggers. With no limit at all, candidates are compared at 1 a day."""
    max_bytes_per_day: float | None = Field(None, gt=0)
    """Limit on the whole network's telemetry for false triggers."""


class Scenario(Section):
    """Every key is optional."""

    format: int = Field(SCENARIO_FORMAT, ge=1)
    """Version of this file format."""
    epoch: Utc = "2028-06-21T03:00:00Z"
    """Time 0, in UTC unless it has an offset."""
    duration_s: float = Field(120.0, ge=0.1, le=limits.DURATION_S)
    """How long the sky is watched. The triggers are already warm at time 0, and the links drain afterwards."""
    seed: int = Field(1, ge=0, lt=2**63)
    """With the scenario, it fixes every result."""
    constellation: Constellation = Constellation()
    spacecraft: list[Spacecraft] = Field([], max_length=limits.SATELLITES)
    detector: Detector = Detector()
    environment: Environment = Environment()
    trigger: Trigger = Trigger()
    downlink: Downlink = Downlink()
    network: Network = Network()
    ground: Ground = Ground()
    burst: list[Burst] = Field([Burst()], max_length=1000)
    particle: list[Particle] = []
    fault: list[Fault] = []
    command: list[Command] = []
    tune: Tune = Tune()
    budget: Budget = Budget()
    hil: Hil = Hil()
    survey: Survey = Survey()

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if self.epoch < "1999-08-23":
            raise ValueError(f"epoch = {self.epoch!r}: Galileo System Time begins in August 1999")
        hostile = self.environment.preset == "meo"
        _default(self.detector, scintillator="csi" if hostile else "ideal", gain_error=0.03 * hostile)
        _default(self.environment, **dict.fromkeys(SOURCES, float(hostile)))
        for name, share in (("burst", 0.5), ("particle", 0.25)):
            for number, entry in enumerate(getattr(self, name)):
                _default(entry, time_s=share * self.duration_s)
                if entry.time_s >= self.duration_s:
                    raise ValueError(
                        f"{name}[{number}].time_s = {entry.time_s:g} is not before duration_s = {self.duration_s:g}"
                    )
        return self


def _default(section: Section, **values: object) -> None:
    for key, value in values.items():
        if getattr(section, key) is None:
            setattr(section, key, value)
