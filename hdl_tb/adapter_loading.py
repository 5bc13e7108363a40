"""Loads the adapter of a user's design, and checks what it declares."""

import inspect
import itertools
import traceback
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, model_validator

from groundsim.core.errors import InputError, suggest
from groundsim.emulator import plug_ins
from groundsim.formats.toml_model import validate
from hdl_tb.adapter import Adapter


class _Declared(BaseModel):
    clock: str
    reset: str | None
    reset_level: Literal[0, 1]
    adc: str | list[str]
    pps: str | None
    idle: dict[str, int]
    parameters: dict[str, Any]
    plates: int = Field(ge=1, le=16)
    adc_bits: int = Field(ge=6, le=16)
    clock_hz: float = Field(ge=1e6, le=2e8)
    channels_kev: Annotated[list[Annotated[float, Field(ge=1, le=1e4)]], Field(min_length=2)] | None
    bin_s: float | None = Field(ge=1e-4, le=1)
    latency_bins: int = Field(ge=1, le=100)
    edge_after_pps_s: float = Field(ge=-1, le=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not isinstance(self.adc, str) and len(self.adc) != self.plates:
            raise ValueError(f"adc names {len(self.adc)} pins, but plates is {self.plates}")
        if any(low >= high for low, high in itertools.pairwise(self.channels_kev or ())):
            raise ValueError("channels_kev must rise")
        return self


def blamed(path: Path, error: Exception) -> str:
    """One line for an error, with the adapter's last line that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [each.lineno for each in frames if each.filename == str(path.resolve())]
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return f"{path}{f', line {lines[-1]}' if lines else ''}: {cause}"


def load_adapter(path: Path) -> Adapter:
    """An instance of the file's one subclass of `Adapter`."""
    if not path.is_file() or path.suffix != ".py":
        raise InputError(f"{path}: there is no such .py file")
    try:
        module = plug_ins.load(str(path))
        kinds = [
            each
            for each in vars(module).values()
            if inspect.isclass(each)
            and issubclass(each, Adapter)
            and each.__module__ == module.__name__
        ]
        adapters = [kind() for kind in kinds]
    except Exception as error:  # the user's code may raise anything
        raise InputError(blamed(path, error)) from None
    if len(adapters) != 1:
        raise InputError(f"{path}: must define one subclass of Adapter, but has {len(adapters)}")
    (adapter,) = adapters
    for name, value in vars(type(adapter)).items():
        own = name.startswith("_") or name.isupper() or hasattr(value, "__get__")
        if not own and not hasattr(Adapter, name):
            hint = suggest(name, _Declared.model_fields)
            raise InputError(f"{path}: unknown attribute {name!r} (begin your own with _){hint}")
    for method in (adapter.configure, adapter.next_bin):
        if not inspect.iscoroutinefunction(method):
            raise InputError(f"{path}: {method.__name__} must be defined with `async def`")
    validate(
        _Declared, {name: getattr(adapter, name) for name in _Declared.model_fields}, str(path), 1
    )
    return adapter
