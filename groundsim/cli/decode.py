"""`grbnet decode`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from groundsim.cli import output
from groundsim.cli.options import Printing


def decode(
    options: Printing,
    packets: Annotated[
        list[Path], typer.Argument(metavar="PACKETS...", help="Packet files, or folders of them.")
    ],
    apid: Annotated[
        list[int] | None, typer.Option(metavar="N", help="Only this APID; repeat for more.")
    ] = None,
    kind: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this kind, such as trigger; repeat for more."),
    ] = None,
    satellite: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Only this satellite, by number from 0; repeat for more."),
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Export the fields.")] = None,
    summary: Annotated[bool, typer.Option("--summary", help="Print the totals only.")] = False,
) -> None:
    """List what packet files hold."""
    from groundsim.studies.decode import command

    listing = None if summary or options.as_json or csv else _print_packet
    result = command.decode(
        packets,
        apids=apid or (),
        kinds=kind or (),
        satellites=satellite or (),
        csv_file=csv,
        each=listing,
    )
    output.finish(result, options.as_json, _show)


def _print_packet(row: Mapping[str, Any]) -> None:
    line = (
        f"offset {row['offset']:<9} APID {row['apid']:<4} count {row['sequence_count']:<5} "
        f"{row['bytes']:>5} bytes  {row['kind']:<12}"
    )
    print(line, row.get("time_utc") or "", output.cell(row.get("name", "")))


def _show(result: Mapping[str, Any]) -> None:
    output.print_table(["APID", "packets"], result["by_apid"].items())
    kinds = ", ".join(f"{count} {kind}" for kind, count in result["by_kind"].items()) or "none"
    print(
        f"{result['packets']} packets ({kinds}); {result['without_crc']} without a CRC; "
        f"{result['skipped_bytes']} bytes skipped"
    )
