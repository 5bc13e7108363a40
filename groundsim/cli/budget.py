"""`grbnet budget`."""

from collections.abc import Mapping
from typing import Any

from groundsim.cli import output
from groundsim.cli.options import Campaigning
from groundsim.cli.sweep import Sweeps, run_sweep


def budget(options: Campaigning, sweeps: Sweeps = None) -> None:
    """Check the telemetry budget; exit 1 if a limit is broken."""
    if sweeps:
        run_sweep("budget", options, sweeps)
        return
    loaded = options.load()
    from groundsim.studies.budget import command

    def show(result: Mapping[str, Any]) -> None:
        output.print_checks(result)
        for kind, lowest in result["lowest_rates"].items():
            rate, cause = lowest["bytes_per_s"], lowest["below_it"]
            if rate is None:
                print(f"lowest {kind} rate: no rate is enough by itself; what breaks: {cause}")
            elif cause is None:
                print(f"lowest {kind} rate: any rate is enough")
            else:
                print(f"lowest {kind} rate: {rate:,.0f} bytes/s; what breaks: {cause}")
        if radius_deg := result["first_notice_radius68_deg"]:
            print(f"the first notices have a median 68% radius of {output.cell(radius_deg)} deg")
        neck = result["bottleneck"]
        print(
            f"least margin: {neck['check']}; "
            f"least rate to spare: {neck['link_kind'] or 'not known'}; "
            f"busiest link: {output.cell(neck['busiest_link'] or 'none')}"
        )
        print(
            f"{output.cell(result['bits_per_sample'])} bits a background count; "
            f"{output.cell(result['mass_kg'])} kg and "
            f"{output.cell(result['power_w'])} W a satellite"
        )
        print(*result["notes"], sep="\n")
        print(f"report: {options.out / 'report.html'}")

    with output.progress_display() as progress:
        result = command.budget(
            loaded,
            options.out,
            workers=options.workers,
            scheduler=options.scheduler,
            progress=progress,
        )
    output.finish(result, options.as_json, show)
