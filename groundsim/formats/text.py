"""Bytes and text from a file, however it was packed and encoded. Every reader starts here."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from groundsim.core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, unpacked if it is gzip."""
    too_large = InputError(f"{path}: larger than the limit of {limit >> 20} MB (unpacked)")
    try:
        if path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            data = file.read(limit + 1)
        if data[:2] == b"\x1f\x8b":
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data are damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except InputError:
        raise
    except ValueError as error:  # a name that no file can have
        raise InputError(f"{str(path)!r}: {error}") from None
    if len(data) > limit:
        raise too_large
    return data


def decode(data: bytes, path: Path) -> str:
    """Text with plain line ends and spaces."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    head = data[:512]
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every Windows code page, so the wrong one can only garble a
        # name.
        text = data.decode("cp1252", "replace")
    if "\0" in text[:4096] or text.startswith("PK\x03\x04"):
        raise InputError(f"{path}: not a text file")
    return (
        text.replace("\r\n", "\n")
        .replace("\r", "\n")
        .replace("\xa0", " ")
        .replace("\u2212", "-")
        .rstrip("\x1a")
    )


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)
