"""Bytes and text from a file, however it was packed and encoded. Every reader starts here."""

import codecs
import gzip
import io
import itertools
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from groundsim.core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK_BYTES = 1 << 15


def byte_blocks(path: Path, limit: int) -> Iterator[bytes]:
    """The file's content piece by piece, unpacked if it is gzip."""
    too_large = InputError(f"{path}: larger than the limit of {limit >> 20} MB (unpacked)")
    try:
        if path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            size = 0
            while block := source.read(_BLOCK_BYTES):
                size += len(block)
                if size > limit:
                    raise too_large
                yield block
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data are damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except InputError:
        raise
    except ValueError as error:  # a name that no file can have
        raise InputError(f"{str(path)!r}: {error}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    return b"".join(byte_blocks(path, limit))


def text_blocks(blocks: Iterable[bytes], path: Path) -> Iterator[str]:
    """Text with plain line ends and spaces. A piece may end in the middle of a line."""
    rest = iter(blocks)
    first = next(rest, b"")
    decoder = codecs.getincrementaldecoder(_encoding(first))()
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    for block in itertools.chain([first], rest, [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError:
            # Numbers and keys are ASCII in every Windows code page, so the wrong one can only
            # garble a name.
            decoder = codecs.getincrementaldecoder("cp1252")("replace")
            text = decoder.decode(block)
        if block is first and ("\0" in text[:4096] or text.startswith("PK\x03\x04")):
            raise InputError(f"{path}: not a text file")
        text = line_ends.decode(text, final=not block)
        yield text.replace("\xa0", " ").replace("\u2212", "-").rstrip("\x1a")


def _encoding(start: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    head = start[:512]
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def read_text(path: Path, limit: int) -> str:
    return "".join(text_blocks([read_bytes(path, limit)], path))
