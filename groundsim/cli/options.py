"""The options that several commands share. A command takes one of these classes as a parameter."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from groundsim.core.errors import InputError, RefusalError

if TYPE_CHECKING:
    from groundsim.scenario.model import Scenario

MethodName = Annotated[
    str | None,
    typer.Option(
        "--method",
        metavar="xcorr|timing|joint",
        help="Default: joint where normals are known, else timing.",
    ),
]
RtlFolder = Annotated[
    Path | None,
    typer.Option("--rtl", metavar="DIR", help="Build the virtual board from your own RTL."),
]
ProcessorPort = Annotated[
    str | None,
    typer.Option(
        "--processor",
        metavar="DEVICE|URL|FILE",
        help="One satellite's flight computer, as pyserial takes it, or a recording of one.",
    ),
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Processes to use. Default: one for each core."),
]
SamplesFile = Annotated[
    Path | None,
    typer.Option(
        "--samples", metavar="FILE", help="Play these recorded samples into the ADC pins."
    ),
]


@dataclass
class Printing:
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object instead of a table.")
    ] = False


@dataclass
class Writing(Printing):
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="Folder for the results.")] = (
        Path("out")
    )


@dataclass
class Emulating(Writing):
    scenario: Annotated[
        Path | None,
        typer.Argument(metavar="[SCENARIO]", help="A TOML file. Default: the built-in scenario."),
    ] = None
    seed: Annotated[
        int | None, typer.Option("--seed", metavar="N", help="Replaces the scenario's seed.")
    ] = None
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY.PATH=VALUE", help="Replaces a scenario value; repeat for more."
        ),
    ] = None

    def load(self, table: str = "", **shortcuts: object) -> "Scenario":
        """The scenario. `shortcuts` are the command's options that stand for keys of `table`."""
        from groundsim.scenario.loading import load_scenario

        more = as_settings(table, shortcuts)
        return load_scenario(
            self.scenario, seed=self.seed, settings=[*(self.settings or ()), *more]
        )


@dataclass
class Campaigning(Emulating):
    workers: Workers = None
    scheduler: Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
    ] = None


def as_settings(table: str, shortcuts: Mapping[str, object]) -> list[str]:
    """The options that were given, as `--set` would have them."""
    return [f"{table}.{key}={value}" for key, value in shortcuts.items() if value is not None]


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it: with the fields of its parameter `options` as parameters."""
    own = dict(inspect.signature(command).parameters)
    if "options" not in own:
        return command
    shared: Any = own.pop("options").annotation
    assert is_dataclass(shared) and isinstance(shared, type)

    @functools.wraps(command)
    def call(**values: Any) -> None:
        options = shared(**{field.name: values.pop(field.name) for field in fields(shared)})
        try:
            command(options=options, **values)
        except InputError as error:
            if isinstance(options, Writing) and not isinstance(error, RefusalError):
                from groundsim.core.result_folder import withdraw_result

                withdraw_result(options.out, command.__name__)
            raise

    parameters = [*own.values(), *inspect.signature(shared).parameters.values()]
    by_name = [each.replace(kind=each.KEYWORD_ONLY) for each in parameters]
    call.__signature__ = inspect.Signature(by_name)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    return call
