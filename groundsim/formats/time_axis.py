"""Several files on one time axis."""

from collections.abc import Sequence

from flightsw.clock import TICKS_PER_S
from groundsim.core.timescale import DAY_S, format_utc
from groundsim.formats.reading import CurveFile, TimeZero, warn

_SAME_S = 1e-3  # an epoch that is written to the millisecond still names the same zero


def seconds_between(one: TimeZero, other: TimeZero) -> float | None:
    """How much later the other zero is, if the two can be compared."""
    if one.tick is not None and other.tick is not None:
        return (other.tick - one.tick) / TICKS_PER_S
    if one.clock and other.clock and one.clock[0] == other.clock[0]:
        return other.clock[1] - one.clock[1]
    return None


def shifts_to_first(files: Sequence[CurveFile]) -> list[float]:
    """What to add to each file's times, to count them from the first zero that is a date."""
    dated = [file for file in files if file.zero.tick is not None]
    shifts = _by_mission_clock(files, [None] * len(files))
    for at, file in enumerate(files):
        if dated and file.zero.tick is not None:
            shifts[at] = seconds_between(dated[0].zero, file.zero) or 0.0
    if 0 < len(dated) < len(files):
        warn(
            f"not every file dates its time zero, so those that do not are taken to share that of "
            f"{dated[0].path}: {_zeros(files)}"
        )
    if len({file.zero for file in files}) > 1:
        _warn_of_doubts(files)
    return shifts


def shifts_to_epoch(
    files: Sequence[CurveFile], offsets_s: Sequence[float | None], epoch_tick: int, searched: bool
) -> list[float]:
    """What to add to each file's times, to count them from the epoch.

    An offset that the user gives is added as it is, and nothing else is. `searched` says that the
    user has also given an interval on this axis.
    """
    epoch = f"the epoch {format_utc(epoch_tick)}"
    shifts = _by_mission_clock(files, offsets_s)
    dated = []
    for at, (file, offset_s) in enumerate(zip(files, offsets_s, strict=True)):
        stated_s = seconds_between(TimeZero(tick=epoch_tick), file.zero)
        if stated_s is not None and offset_s is None:
            shifts[at] = stated_s
            dated.append(at)
        elif stated_s is not None and abs(stated_s - shifts[at]) > _SAME_S:
            warn(
                f"{file.path}: time_offset_s = {offset_s} is used, but the file's time zero, "
                f"{file.zero}, is {stated_s:+.6f} s from {epoch}; "
                "leave the key out to follow the file"
            )
    _warn_of_doubts([file for file, own in zip(files, offsets_s, strict=True) if own is None])
    if not dated:
        return shifts

    def span(at: int, shift_s: float) -> tuple[float, float]:
        return files[at].curve.start_s[0] + shift_s, files[at].curve.stop_s[-1] + shift_s

    others = [span(at, shifts[at]) for at in range(len(files)) if at not in dated]

    def meets(first_s: float, last_s: float) -> bool:
        """Whether it is near the other files. Light takes under an hour from any planet."""
        if not others:
            return first_s < DAY_S and last_s > -DAY_S
        return any(first_s < end + 3600 and last_s > begin - 3600 for begin, end in others)

    if not any(meets(*span(at, shifts[at])) for at in dated):
        said = f"by their own dates the files lie far from {'the others at ' * bool(others)}{epoch}"
        if meets(*span(dated[0], 0.0)):
            said += f", so the time zero of {files[dated[0]].path} is taken to be the epoch"
            common_s = shifts[dated[0]]
            shifts = [each - common_s * (at in dated) for at, each in enumerate(shifts)]
        warn(f"{said}: {_zeros(files)}")
        return shifts
    # These would also fit unshifted, so the user may have counted from their zero.
    moved = [at for at in dated if abs(shifts[at]) > _SAME_S and meets(*span(at, 0.0))]
    if moved and (others or searched):
        warn(
            f"{', '.join(files[at].path.name for at in moved)} moved to count from {epoch}, "
            f"from which {'the other files' if others else 'search_s'} must count too: "
            f"{_zeros(files)}"
        )
    return shifts


def _by_mission_clock(files: Sequence[CurveFile], offsets_s: Sequence[float | None]) -> list[float]:
    """The given offsets, and shifts between trigger times that have no date."""
    shifts = [offset_s or 0.0 for offset_s in offsets_s]
    free = [at for at, file in enumerate(files) if file.zero.clock and offsets_s[at] is None]
    if len({files[at].zero.clock for at in free}) > 1:
        for at in free:
            apart = (seconds_between(files[each].zero, files[at].zero) for each in free)
            seconds = next(each for each in apart if each is not None)
            shifts[at] = seconds if abs(seconds) < DAY_S else 0.0
        warn(
            "the files have different trigger times and no dates; those of one TELESCOP and day "
            f"now count from the first of them: {_zeros([files[at] for at in free])}"
        )
    return shifts


def _warn_of_doubts(files: Sequence[CurveFile]) -> None:
    for file in files:
        if file.zero.doubt:
            warn(f"{file.path}: time zero is read as {file.zero}, but {file.zero.doubt}")


def _zeros(files: Sequence[CurveFile]) -> str:
    return "; ".join(f"{file.path.name} has time zero {file.zero}" for file in files)
