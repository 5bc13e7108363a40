"""`grbnet tune`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from groundsim.cli import output
from groundsim.cli.options import Campaigning


def tune(
    options: Campaigning,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A candidate; repeat for more. Default: the scenario's."),
    ] = None,
    max_false_per_day: Annotated[
        float | None, typer.Option(metavar="X", help="Limit on one satellite's false triggers.")
    ] = None,
    max_bytes_per_day: Annotated[
        float | None, typer.Option(metavar="X", help="Limit on the network's telemetry for them.")
    ] = None,
    days: Annotated[
        float | None, typer.Option(metavar="X", help="Satellite-days of background.")
    ] = None,
    bursts: Annotated[int | None, typer.Option(metavar="N", help="Bursts to inject.")] = None,
    background: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Your own data as the background; repeat for more."),
    ] = None,
) -> None:
    """Compare trigger algorithms at equal false-alarm rate."""
    candidates = (
        algorithm
        and "[" + ", ".join(f"{{algorithm = {json.dumps(name)}}}" for name in algorithm) + "]"
    )
    loaded = options.load(
        "tune",
        candidate=candidates,
        max_false_per_day=max_false_per_day,
        max_bytes_per_day=max_bytes_per_day,
        satellite_days=days,
        bursts=bursts,
        **{"background.files": background and json.dumps(list(map(str, background)))},
    )
    from groundsim.studies.tune import command

    def show(result: Mapping[str, Any]) -> None:
        fresh = result["confirmation"]
        rows = [
            (_title(each) + " (misses the limit)" * (not each["meets_limit"]), each)
            for each in result["candidates"]
        ]
        output.print_table(
            [
                "candidate",
                "threshold",
                "false/day",
                "95% interval",
                "flux at 50%",
                "lost to veto %",
                "latency s",
                "false MB/day",
            ],
            (
                [
                    name,
                    each["threshold"],
                    output.cell(each["false_per_day"]) + " (extrapolated)" * each["extrapolated"],
                    " to ".join(
                        output.cell(each[f"false_per_day_{end}"]) for end in ("low", "high")
                    ),
                    each["flux50"],
                    each["bursts_lost_to_veto"] and 100 * each["bursts_lost_to_veto"],
                    each["latency_s"],
                    each["network_bytes_per_day"] / 1e6,
                ]
                for name, each in rows + [("the best, on fresh seeds", fresh)] * bool(fresh)
            ),
        )
        print("the table is without coincidence: each false trigger orders the network's records")
        if result["duty_cycle"] < 1:
            print(
                f"the fluxes hold only in science mode, {result['duty_cycle']:.0%} of the time; "
                f"the background had {result['science_days']:.2g} days of that mode"
            )
        if fresh:
            print(
                f"best: {_title(fresh)} at {fresh['threshold']:g}, "
                f"in {options.out / 'best.toml'}; "
                f"against the limit, fresh seeds say: {fresh['verdict']}"
            )
            if result["data"]:
                print("only the bursts are fresh; the false triggers are those of the same data")
        else:
            print("no setting both meets the limit and catches bursts")
        if baseline := result["baseline"]:
            print(
                (
                    "it needs {flux50_ratio:.2f} times the flux of the best baseline, {candidate}"
                ).format(**baseline)
            )
        if coincidence := result["coincidence"]:
            print(
                "flux at 50% for the network, with coincidence: "
                f"{output.cell(coincidence['flux50'])}"
            )
        if result["data"]:
            _show_data(result["data"])
        print(" ".join(result["advice"]))
        print(f"report: {options.out / 'report.html'}")

    with output.progress_display() as progress:
        result = command.tune(
            loaded,
            options.out,
            workers=options.workers,
            scheduler=options.scheduler,
            progress=progress,
        )
    output.finish(result, options.as_json, show)


def _title(candidate: Mapping[str, Any]) -> str:
    settings = candidate["best_settings"]
    return f"{candidate['candidate']} ({settings})" if settings else str(candidate["candidate"])


def _show_data(data: Mapping[str, Any]) -> None:
    print(
        "the data: {duration_s:.0f} s in bins of {bin_s:.4g} s; they can show at best that "
        "there are "
        "under {supported_false_per_day:.3g} false triggers a day".format(**data)
    )
    accepted = [each for each in data["triggers"] if not each["vetoed"]]
    rows = [
        [
            f"{each['time_s']:.3f}",
            each["candidate"],
            each["threshold"],
            each["significance"],
            "yes" if each["known"] else "no",
            " ".join(each["detectors"]),
        ]
        for each in accepted
    ]
    if rows:
        header = ["time s", "candidate", "threshold", "sigma", "known", "detectors"]
        output.print_table(header, rows)
    print(f"vetoed, and listed in the report: {len(data['triggers']) - len(accepted)}")
