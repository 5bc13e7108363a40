"""`grbnet run`."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from groundsim.cli import output
from groundsim.cli.options import Emulating


def run(
    options: Emulating,
) -> None:
    """Run the whole chain, from the sky to a position."""
    loaded = options.load()
    from groundsim.commands import run as command

    def show(result: Mapping[str, Any]) -> None:
        output.print_events(result)
        for burst in result["injected"]:
            if burst["event"] is None:
                print(f"the burst at {burst['time_s']:g} s: not localised: {burst['reason']}")
        if spells := result["flight_modes"].values():
            modes = Counter(each[-1]["mode"].replace("_", " ") for each in spells)
            print(
                f"modes at the end: {', '.join(f'{count} {mode}' for mode, count in modes.items())}"
            )
        vetoes = (
            ", ".join(f"{count} {reason}" for reason, count in result["vetoes"].items()) or "none"
        )
        packets, notices = result["packets"], result["notices"]
        if notices["issued"]:
            print(
                "notices: {issued} issued, {retracted} retracted; "
                "{wrong} were wrong, of which {wrong_not_retracted} still stand".format(**notices)
            )
        print(f"triggers: {result['triggers']}; vetoes: {vetoes}; records: {result['records']}")
        print(
            f"telemetry: {result['telemetry_bytes']:,} bytes; "
            f"{packets['delivered']:,} of {packets['made']:,} packets delivered"
        )
        print(f"report: {options.out / 'report.html'}")

    with output.progress_display() as progress:
        result = command.run(loaded, options.out, progress=progress)
    output.finish(result, options.as_json, show)
