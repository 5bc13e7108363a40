"""The live ground under 1000 seeded schedules of mishaps. About 30 minutes."""

from collections import Counter

from groundsim.studies.common.campaign import campaign
from tools.ground_schedules import expected_events, try_schedule
from tools.measure import manual_table

SEEDS = range(2000, 3000)  # The tests use the first ones.
_MISHAPS = {
    "kill": "SIGKILL",
    "full disk": "Full disks",
    "closed": "Closed lines",
    "replay": "Replays",
    "late packet": "Late packets",
    "duplicate": "Duplicates",
    "wild stamp": "Wild stamps",
}


def main() -> None:
    expected_events()
    with campaign() as trials:
        outcomes = trials.map("Schedules", try_schedule, [(seed,) for seed in SEEDS])
    for seed, outcome in zip(SEEDS, outcomes, strict=True):
        if outcome.faults:
            print(seed, *outcome.faults, sep="; ")
    mishaps = sum((Counter(each.mishaps) for each in outcomes), Counter())
    row = [len(SEEDS), *(f"{mishaps[each]:,}" for each in _MISHAPS)]
    row.append(sum(bool(each.faults) for each in outcomes))
    manual_table("recovery", ["Schedules", *_MISHAPS.values(), "Schedules with a fault"], [row])


if __name__ == "__main__":
    main()
