"""A serial exchange as gzipped JSON lines: a header, and then bytes in hexadecimal."""

import contextlib
import gzip
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from groundsim.core import limits
from groundsim.core.errors import InputError
from groundsim.formats.text import read_text

Transcript = list[tuple[bool, bytes]]  # whether the host sent them, and the bytes


def write_transcript(
    path: Path, header: Mapping[str, Any], transcript: Iterable[tuple[bool, bytes]]
) -> None:
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write(json.dumps(header) + "\n")
        for sent, data in transcript:
            file.write(json.dumps({"sent" if sent else "received": data.hex()}) + "\n")


@contextlib.contextmanager
def read_transcript(path: Path, newest: int, of: str) -> Iterator[tuple[Any, Transcript]]:
    """Yields the header and the rest. The block's errors in reading the header are the file's."""
    lines = read_text(path, limits.DATA_FILE_BYTES).splitlines()
    try:
        header, *entries = map(json.loads, filter(str.strip, lines))
        if (version := header["format"]) <= newest:
            texts = (("sent" in each, each.get("sent") or each["received"]) for each in entries)
            yield header, [(sent, bytes.fromhex(text)) for sent, text in texts]
            return
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: not a recording of {of} ({error!r:.80})") from None
    raise InputError(
        f"{path}: format {version} needs a newer grbnet; this one reads up to {newest}"
    )
