"""Which triggers belong together, and which packets concern them. All times are ticks."""

from collections.abc import Iterable, Sequence

from flightsw.clock import ticks
from groundsim.ground.contents import Content, CurvePacket, PosePacket, TriggerReport

# Triggers this close belong together. It allows for the light time across the constellation, and
# for the spread with which a slow rise crosses the satellites' thresholds.
COINCIDENCE = ticks(3)
LONGEST_CHAIN = ticks(600)  # so that a storm of triggers cannot keep one episode open for ever
BEFORE, AFTER = ticks(60), ticks(180)  # the most data that an episode takes round its triggers
NEIGHBOURHOOD = BEFORE + AFTER  # Episodes this close compete for data, and may be one burst.
# A position is carried along a straight line for at most this long. Galileo's orbit bends away
# from that line by 9 km in 200 s, which is 30 microseconds of light time.
POSE_REACH = ticks(200)
MODE_REACH = ticks(1200)  # An older report of a mode says little.


def onset(reports: Sequence[TriggerReport]) -> int:
    """The start of the earliest window that fired."""
    return min(report.fired - report.window for report in reports)


def is_coincidence(reports: Sequence[TriggerReport]) -> bool:
    """Only the triggers of several satellites are surely a burst."""
    return len({report.satellite for report in reports}) > 1


def reaches(chain: Sequence[TriggerReport], report: TriggerReport) -> bool:
    start, end = chain[0].fired, chain[-1].fired
    near = start - COINCIDENCE <= report.fired <= end + COINCIDENCE
    return near and max(end, report.fired) - min(start, report.fired) <= LONGEST_CHAIN


def chained(reports: Iterable[TriggerReport]) -> list[list[TriggerReport]]:
    """The chains among triggers that are in time order."""
    chains: list[list[TriggerReport]] = []
    for report in reports:
        if not chains or not reaches(chains[-1], report):
            chains.append([])
        chains[-1].append(report)
    return chains


def concerned_span(content: Content, made: int) -> tuple[int, int]:
    """A packet can change the events whose triggers' windows touch this interval, and no others."""
    if isinstance(content, TriggerReport):
        return content.fired - COINCIDENCE, content.fired + COINCIDENCE
    if isinstance(content, CurvePacket):
        return content.start - AFTER, content.stop + BEFORE
    if isinstance(content, PosePacket):
        return content.state.tick - POSE_REACH, content.state.tick + POSE_REACH + COINCIDENCE
    return made - POSE_REACH, made + MODE_REACH
