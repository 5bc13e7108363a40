"""On-board time: whole microseconds ("ticks") of Galileo System Time."""

TICKS_PER_S = 1_000_000
_CUC_FRACTIONS_PER_S = 1 << 24


def ticks(seconds: float) -> int:
    """The whole number of ticks nearest to a duration."""
    return round(seconds * TICKS_PER_S)


def to_cuc(tick: int) -> tuple[int, int]:
    """Seconds and 24-bit fraction of a CCSDS unsegmented time code."""
    seconds, rest = divmod(tick, TICKS_PER_S)
    return seconds, (rest * _CUC_FRACTIONS_PER_S + TICKS_PER_S // 2) // TICKS_PER_S


def from_cuc(seconds: int, fraction: int) -> int:
    """The inverse of `to_cuc`; exact, since a fraction is finer than a tick."""
    rest = (fraction * TICKS_PER_S + _CUC_FRACTIONS_PER_S // 2) // _CUC_FRACTIONS_PER_S
    return seconds * TICKS_PER_S + rest
