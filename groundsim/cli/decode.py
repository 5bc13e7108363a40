"""`grbnet decode`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from groundsim.cli import common


def decode(
    packets: common.PacketFiles,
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
    as_json: common.Json = False,
) -> None:
    """List what packet files hold."""
    from groundsim.studies import decode as study

    listing = None if summary or as_json or csv else _print_packet
    result = study.decode(
        packets,
        apids=apid or (),
        kinds=kind or (),
        satellites=satellite or (),
        csv_file=csv,
        each=listing,
    )
    common.finish(result, as_json, _show)


def _print_packet(row: Mapping[str, Any]) -> None:
    line = (
        f"offset {row['offset']:<9} APID {row['apid']:<4} count {row['sequence_count']:<5} {row['bytes']:>5} "
        f"bytes  {row['kind']:<12}"
    )
    print(line, row.get("time_utc") or "", common.cell(row.get("name", "")))


def _show(result: Mapping[str, Any]) -> None:
    common.print_table(["APID", "packets"], result["by_apid"].items())
    kinds = ", ".join(f"{count} {kind}" for kind, count in result["by_kind"].items()) or "none"
    print(
        f"{result['packets']} packets ({kinds}); {result['without_crc']} without a CRC; "
        f"{result['skipped_bytes']} bytes skipped"
    )
