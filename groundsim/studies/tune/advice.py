"""What a trigger study's figures suggest doing next, in sentences."""

import math

from groundsim.studies.tune.results import CandidateFigures, TuneResult

_FIRM_COUNT = 10  # false triggers at the limit, which fix a rate to within a factor of 2
_REMEDIES = {
    "shower": "Showers cause most of its false triggers; a longer shortest window avoids them.",
    "afterglow": "Afterglows cause most of its false triggers, which only coincidence removes.",
    "belt": "The belt causes most of its false triggers; try a higher trigger.flicker.",
    "flare": "Solar flares cause most of its false triggers; try a harder band.",
    "fault": "The scenario's faults cause most of its false triggers.",
}


def advice(result: TuneResult) -> list[str]:
    best, limit = result.confirmation, result.limits.false_per_day
    if best is None and any(each.meets_limit for each in result.candidates):
        return [
            "No setting that meets the limit catches any of the faint bursts.",
            "Try lower thresholds, a looser limit or another algorithm.",
        ]
    if best is None:
        nearest = min(result.candidates, key=lambda each: each.false_per_day)
        known = (
            "If a trigger of the data is a real burst, name its time in tune.background.known_s."
        )
        remedy = [known] if result.data else _remedy(nearest)
        return [f"No threshold meets the limit, and {nearest.title} comes nearest.", *remedy]
    if best.verdict == "refuted":
        steps = ["Fresh seeds refute the best setting, so do not use it; run again with more days."]
    else:
        steps = [f"Use best.toml, which has {best.title} at {best.threshold:g}."]
    if result.data and limit and limit < result.data.supported_false_per_day:
        days = result.data.supported_false_per_day / limit * result.satellite_days
        steps.append(
            f"The data are too short to show that it meets the limit, which takes {days:.2g} days."
        )
    elif not result.data:
        steps.append(
            f"The count of false triggers on fresh seeds was {best.false_counted}, in "
            f"{result.confirmation_days:.3g} days."
        )
        if best.false_counted < _FIRM_COUNT and best.verdict == "consistent":
            steps.append("So few give no firm rate; for that, raise --days.")
    won = next(each for each in result.candidates if each.candidate == best.candidate)
    highest = won.flux50_interval[1] or 0
    if close := [
        each.candidate
        for each in result.candidates
        if each is not won and each.meets_limit and (each.flux50 or math.inf) <= highest
    ]:
        steps.append(f"It is not clearly better than {', '.join(close)}; more bursts would tell.")
    return steps + _remedy(best)


def _remedy(figures: CandidateFigures) -> list[str]:
    counts = {cause: each.count for cause, each in figures.false_by_cause.items()}
    cause = max(counts, key=lambda each: counts[each])
    return [_REMEDIES[cause]] if counts[cause] > 2 and cause in _REMEDIES else []
