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
    from groundsim.commands import campaigns as command

    def show(result: Mapping[str, Any]) -> None:
        output.print_checks(result)
        for kind, lowest in result["lowest_rates"].items():
            rate = (
                f"{lowest['bytes_per_s']:,.0f} bytes/s"
                if lowest["bytes_per_s"]
                else "none is enough"
            )
            print(f"lowest {kind} rate: {rate}; what breaks: {output.cell(lowest['below_it'])}")
        if radius_deg := result["first_notice_radius68_deg"]:
            print(f"the first notices have a median 68% radius of {output.cell(radius_deg)} deg")
        if none := result["bursts_without_notice"]:
            print(
                f"{none} of {loaded.budget.samples} sampled bursts had no notice, and count with "
                "the time at which the emulation gave up"
            )
        if lost := result["bursts_lost_to_belt"]:
            print(
                f"{lost} of {loaded.budget.samples} sampled bursts had too few usable "
                "satellites for a notice"
            )
        if result["emulated_s"] < result["duration_s"]:
            print(
                f"{result['emulated_s'] / 3600:.2g} of {result['duration_s'] / 3600:.3g} h were "
                "emulated, and the rest repeats their quiet traffic; "
                "--set budget.watch=full emulates all"
            )
        neck = result["bottleneck"]
        print(
            f"least margin: {neck['check']}; "
            f"least rate to spare: {output.cell(neck['link_kind'])}; "
            f"busiest link: {output.cell(neck['busiest_link'])}"
        )
        print(
            f"{result['bits_per_sample']:.2f} bits a background count; "
            f"{result['mass_kg']:g} kg and {result['power_w']:g} W a satellite"
        )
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
