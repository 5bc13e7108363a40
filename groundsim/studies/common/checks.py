"""A figure against its limit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    name: str
    value: float | None  # None if what it measures never came, which fails
    limit: float
    ok: bool
    margin: float | None

    @classmethod
    def of(cls, name: str, value: float | None, limit: float) -> "Check":
        if value is None:
            return cls(name, None, limit, False, None)
        return cls(name, value, limit, value <= limit, 1 - value / limit if limit else None)


def failures(checks: list[Check]) -> dict[str, str | None]:
    """Each check's message, or None if it is kept."""
    return {each.name: None if each.ok else _message(each) for each in checks}


def _message(check: Check) -> str:
    if check.value is None:
        return "there was nothing to measure"
    return f"{check.value:g} is over the limit of {check.limit:g}"
