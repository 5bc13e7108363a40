"""A figure against its limit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    limit: float
    ok: bool
    margin: float | None

    @classmethod
    def of(cls, name: str, value: float, limit: float) -> "Check":
        return cls(name, value, limit, value <= limit, 1 - value / limit if limit else None)


def failures(checks: list[Check]) -> dict[str, str | None]:
    """Each check's message, or None if it is kept."""
    return {
        each.name: None if each.ok else f"{each.value:g} is over the limit of {each.limit:g}"
        for each in checks
    }
