"""`grbnet budget`."""

from collections.abc import Mapping
from typing import Any

from groundsim.cli import common


def budget(
    scenario: common.ScenarioFile = None,
    out: common.Out = common.DEFAULT_OUT,
    seed: common.Seed = None,
    settings: common.Settings = None,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    as_json: common.Json = False,
) -> None:
    """Check the telemetry budget; exit 1 if a limit is broken."""
    loaded = common.scenario_from(scenario, seed, settings, out)
    from groundsim.studies.budget import study

    def show(result: Mapping[str, Any]) -> None:
        rows = (
            [each["name"], each["value"], each["limit"], "ok" if each["ok"] else "FAIL"]
            for each in result["checks"]
        )
        common.print_table(["check", "value", "limit", ""], rows)
        for kind, lowest in result["lowest_rates"].items():
            rate = (
                f"{lowest['bytes_per_s']:,.0f} bytes/s"
                if lowest["bytes_per_s"]
                else "none is enough"
            )
            print(f"lowest {kind} rate: {rate}; what breaks: {common.cell(lowest['below_it'])}")
        neck = result["bottleneck"]
        print(
            f"least margin: {neck['check']}; least rate to spare: {common.cell(neck['link_kind'])}; busiest "
            f"link: {common.cell(neck['busiest_link'])}"
        )
        print(
            f"{result['bits_per_sample']:.2f} bits a background count; {result['mass_kg']:g} kg and "
            f"{result['power_w']:g} W a satellite"
        )
        print(f"report: {out / 'report.html'}")

    with common.progress_display() as progress:
        result = study.budget(loaded, out, workers=workers, scheduler=scheduler, progress=progress)
    common.finish(result, as_json, show)
