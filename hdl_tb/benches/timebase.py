"""grb_timebase, mostly with seconds of 100 samples and bins of 30."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from flightsw.readout import counting
from flightsw.readout.model import CLOCK_SETTINGS
from hdl_tb.benches.driving import bench_test, generator, read, reset, settle, stall, start, tick
from hdl_tb.test_plan import cover

_SETTINGS = dict(zip(CLOCK_SETTINGS, (30, 100, 5, 1), strict=True))
_EVEN = list(range(30, 700, 30))


class Seen(NamedTuple):
    """The samples at which each flag was high, and the bins' starts."""

    opens: list[int]
    missing: list[int]
    strays: list[int]
    starts: list[list[int]]


async def compare(
    dut: Any, pulses: Iterable[int], first: tuple[int, int] = (0, 0), **changes: int
) -> Seen:
    """Check against the model. `pulses` are the samples at which the delayed pulses act."""
    settings = _SETTINGS | changes
    await reset(dut, valid=0, pps=0, first=first[0] << 24 | first[1], **settings)
    rng = generator()
    pps = np.isin(np.arange(700) + settings["pps_delay"], list(pulses))
    bin_samples, second_samples, tolerance, delay = settings.values()
    flags, starts = counting.keep_time(
        pps, bin_samples, second_samples, tolerance, delay, counting.clock_state(*first)
    )
    kinds = (counting.OPENS, counting.MISSING, counting.STRAY)
    ended = iter(starts.tolist())
    for pulse, flag in zip(pps, flags, strict=True):
        await settle(dut, valid=0, pps=1)
        assert read(dut, "opens") == (0,)
        await stall(dut, rng, pps=2)
        await settle(dut, valid=1, pps=pulse)
        assert read(dut, "opens", "missing", "stray") == tuple(flag & kind > 0 for kind in kinds)
        assert read(dut, "upset") == (0,)
        if flag & counting.OPENS:
            assert list(divmod(read(dut, "start")[0], 1 << 24)) == next(ended)
        await tick(dut)
    opens, missing, strays = (np.flatnonzero(flags & kind).tolist() for kind in kinds)
    return Seen(opens, missing, strays, starts.tolist())


@bench_test()
async def bins_keep_their_length_and_their_time_across_seconds(dut: Any) -> None:
    await start(dut, valid=0)
    seen = await compare(dut, range(80, 700, 100), (2**31 - 2, 20))
    assert (seen.opens, seen.missing, seen.strays) == (_EVEN, list(range(81)), [])
    assert seen.starts == [[2**31 - 2 + at // 100, at % 100] for at in range(20, 710, 30)]
    cover("timebase.wide")
    for edge in (2**23, 2**24 - 1):
        longest = {"second_samples": 2**24 - 1, "pps_tolerance": 40_000, "pps_delay": 255}
        await compare(dut, [300], (5, edge - 400), **longest)
    await compare(dut, [], bin_samples=2**23 + 30, second_samples=2**24 - 1)


@bench_test()
async def a_fast_or_slow_oscillator_is_pulled_back_within_the_tolerance(dut: Any) -> None:
    await start(dut, valid=0)
    for second in (95, 105):
        seen = await compare(dut, range(second, 700, second))
        assert seen.opens[20] == 6 * second + 30
        assert (seen.missing, seen.strays) == (list(range(second + 1)), [])
    cover("timebase.pulled")
    for second in (94, 106):
        assert (await compare(dut, [second]))[::2] == (_EVEN, [second])
    cover("timebase.tolerance")


@bench_test()
async def missing_and_stray_pulses_are_flagged_and_the_bins_run_on(dut: Any) -> None:
    await start(dut, valid=0)
    seen = await compare(dut, [100, 400, 500, 600])
    assert (seen.opens, seen.missing) == (_EVEN, [*range(101), *range(206, 401)])
    cover("timebase.missing")
    strays = [103, 130, 160, 260, 340]
    seen = await compare(dut, [*range(100, 700, 100), *strays])
    assert (seen.opens, seen.strays) == (_EVEN, strays)
    cover("timebase.stray")


@bench_test()
async def pulses_that_are_far_off_are_taken_once_they_repeat(dut: Any) -> None:
    await start(dut, valid=0)
    for first, whole_second in ((49, 0), (50, 1), (55, 1)):
        seen = await compare(dut, range(first, 700, 100))
        assert (seen.missing[-1], seen.strays) == (first + 100, [first, first + 100])
        assert (
            seen.opens[-1]
            == first + 100 * (seen.starts[-1][0] - whole_second) + seen.starts[-1][1] + 30
        )
    cover("timebase.relocked")
    for apart, taken in ((94, False), (95, True), (105, True), (106, False)):
        assert ((30 + apart + 1) not in (await compare(dut, [30, 30 + apart])).missing) == taken


@bench_test()
async def pulses_at_any_time(dut: Any) -> None:
    await start(dut, valid=0)
    rng = generator()
    for tolerance, delay in ((5, 3), (20, 1), (45, 1), (49, 2), (49, 1)):
        pulses = rng.integers(700, size=25).tolist()
        await compare(dut, pulses, bin_samples=8, pps_tolerance=tolerance, pps_delay=delay)
    for apart in (49, 50):  # A pulse is a second one unless half a second has passed.
        await compare(dut, [100, 100 + apart], pps_tolerance=50)
