"""`grbnet decode`."""

import contextlib
import csv
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from groundsim.core.errors import InputError
from groundsim.core.paths import Paths, path_list
from groundsim.core.result_folder import claimed_file
from groundsim.formats.packet_files import packet_files
from groundsim.formats.results import Json, inert
from groundsim.studies.decode.study import PacketFilter, take_inventory


def decode(
    packets: Paths,
    *,
    apids: Iterable[int] = (),
    kinds: Iterable[str] = (),
    satellites: Iterable[int] = (),
    csv_file: str | Path | None = None,
    each: Callable[[Json], None] | None = None,
) -> Json:
    """Count the packets that pass the filters. Their fields go to `csv_file` and to `each`.

    Other missions' packets are of the kind `foreign`. Memory does not grow with the files' size.
    """
    files = packet_files(path_list(packets))
    wanted = PacketFilter(frozenset(apids), frozenset(kinds), frozenset(satellites))
    if csv_file and Path(csv_file).resolve() in {file.resolve() for file in files}:
        raise InputError(f"{csv_file}: the CSV would replace an input")
    with _table(Path(csv_file), wanted.columns) if csv_file else contextlib.nullcontext() as write:
        inventory = take_inventory(files, wanted, [use for use in (write, each) if use])
    return inventory.to_json()


@contextlib.contextmanager
def _table(path: Path, columns: list[str]) -> Iterator[Callable[[Json], None]]:
    with claimed_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        yield lambda row: writer.writerow({key: inert(value) for key, value in row.items()})
