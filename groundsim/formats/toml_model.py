"""TOML files checked against a pydantic model, with messages that a person can act on."""

import datetime
import os
import re
import tomllib
import typing
import warnings
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from groundsim.core import limits
from groundsim.core.errors import InputError, suggest
from groundsim.core.timescale import format_utc, parse_utc
from groundsim.formats.text import read_text

_Model = TypeVar("_Model", bound=BaseModel)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def set_defaults(section: Section, **values: object) -> None:
    """Fill the keys that were left out, and whose defaults depend on other keys.

    They still count as not set, which keeps them apart from what the user chose.
    """
    for key, value in values.items():
        if getattr(section, key) is None:
            setattr(section, key, value)
            section.model_fields_set.discard(key)


def _utc(value: object) -> str:
    if not isinstance(value, str | datetime.date):
        raise ValueError("must be a date, such as 2028-06-21T03:00:00Z")
    return format_utc(parse_utc(value)).replace(".000000", "")


def _degrees(value: object, hours: bool) -> object:
    if not isinstance(value, str):
        return value
    from astropy.coordinates import Angle  # slow to import, and most angles are numbers

    # Only "13:09:48" and "13 09 48" need a unit. A lone number is in degrees.
    is_hours = hours and re.search(r"\d[: ]+\d", value)
    try:
        with warnings.catch_warnings(action="error"):  # It only warns of a 60th minute.
            return float(Angle(value.lower().replace("''", '"'), "hour" if is_hours else "deg").deg)
    except (ValueError, Warning):
        example = "13h09m48s" if hours else "-23:22:53"
        raise ValueError(f'must be degrees, or sexagesimal such as "{example}"') from None


def _rising(band: list[float]) -> list[float]:
    if not 0 <= band[0] < band[1]:
        raise ValueError("must be a lower and a higher energy")
    return band


Utc = Annotated[str, BeforeValidator(_utc)]
RightAscension = Annotated[
    float, BeforeValidator(lambda value: _degrees(value, True)), Field(ge=0, le=360)
]
Declination = Annotated[
    float, BeforeValidator(lambda value: _degrees(value, False)), Field(ge=-90, le=90)
]
Band = Annotated[list[float], Field(min_length=2, max_length=2), pydantic.AfterValidator(_rising)]


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.TEXT_FILE_BYTES)
    # TOML allows a leap second in a date, but Python's dates do not: hand it on as text.
    text = re.sub(
        r"(?m)^(\s*epoch\s*=\s*)(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:60[^\s#]*)", r'\1"\2"', text
    )
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def named_path(folder: Path, name: str) -> Path:
    """A path as a file in `folder` names it, with slashes of either kind."""
    # Path.expanduser raises on an unknown user, whereas these two functions never raise.
    path = folder / os.path.expanduser(name)  # noqa: PTH111
    exists = os.path.exists(path)  # noqa: PTH110
    return (path if exists else folder / name.replace("\\", "/")).absolute()


def validate(model: type[_Model], data: dict[str, Any], source: str, newest_format: int) -> _Model:
    version = data.get("format", 1)
    if isinstance(version, int) and version > newest_format:
        raise InputError(
            f"{source}: format {version} needs a newer grbnet; this one reads up to {newest_format}"
        )
    try:
        return model.model_validate(data)
    except pydantic.ValidationError as error:
        faults = error.errors()
        fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])
        raise InputError(f"{source}: {_explain(model, fault)}") from None


def section_of(annotation: Any) -> type[BaseModel] | None:
    """The model behind a field's annotation, if it is a table or a list of tables."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_of, typing.get_args(annotation))), None)


def _explain(model: type[BaseModel], fault: Any) -> str:
    key = ""
    section = typing.cast(type[BaseModel] | None, model)
    known = []
    for part in fault["loc"]:
        if isinstance(part, int):
            key += f"[{part}]"
        elif section is not None:  # what follows a plain value only names a branch of its type
            key = f"{key}.{part}".lstrip(".")
            known = list(section.model_fields)
            section = section_of(section.model_fields[part].annotation) if part in known else None
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key!r}{_nearest_key(model, str(fault['loc'][-1]), known)}"
    if fault["type"] == "missing":
        return f"{key} is missing"
    cause = re.sub(r"^(Value error, |Input )", "", fault["msg"])
    if fault["type"] == "model_type":
        cause = "should be a table"
    if fault["type"] == "list_type" and section:
        cause = f"should be a list of tables; write [[{key}]] in a file, or {key}[0] in a setting"
    elif fault["type"] == "list_type":
        cause = "should be a list, in brackets"
    if isinstance(fault["input"], dict):
        return f"{key}: {cause}" if key else cause
    return f"{key} = {repr(fault['input'])[:80]}: {cause}"


def _nearest_key(model: type[BaseModel], word: str, neighbours: list[str]) -> str:
    """A key that is right but under the wrong heading is the likeliest slip in TOML."""
    if word in model.model_fields:
        return f"; {word!r} belongs at the top, before any table"
    for name, field in model.model_fields.items():
        section = section_of(field.annotation)
        if section and word in section.model_fields:
            return f"; did you mean '{name}.{word}'?"
    return suggest(word, neighbours)


def switch(value: object) -> object:
    """Lets true and false stand for the numbers 1 and 0."""
    return float(value) if isinstance(value, bool) else value
