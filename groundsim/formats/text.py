"""Bytes and text from a file, however it was packed and encoded. Every reader starts here."""

import codecs
import gzip
import io
import itertools
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import charset_normalizer

from groundsim.core.errors import InputError

# Left free, the guess reads a lone "µ" or "°" as Chinese. Numbers and keys are ASCII in every other
# code page, so taking one of those for Western can only garble a name.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_SAMPLE_BYTES = 1 << 18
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
    start = list(itertools.islice(rest, _SAMPLE_BYTES // _BLOCK_BYTES))
    decoder = io.IncrementalNewlineDecoder(_decoder(b"".join(start), path), translate=True)
    for block in itertools.chain(start, rest, [b""]):
        text = decoder.decode(block, final=not block).removeprefix("\ufeff")
        yield text.replace("\xa0", " ").replace("\u2212", "-").rstrip("\x1a")


def _decoder(start: bytes, path: Path) -> codecs.IncrementalDecoder:
    if len(start) >= _SAMPLE_BYTES:  # Cut within a character, it would fit only wrong encodings.
        start = start[: start.rfind(b"\n") // 4 * 4]
    guess = charset_normalizer.from_bytes(start, threshold=1, cp_isolation=_ENCODINGS).best()
    if guess is None or "\0" in str(guess)[:4096] or start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: not a text file")
    return codecs.getincrementaldecoder(guess.encoding)("replace")


def read_text(path: Path, limit: int) -> str:
    return "".join(text_blocks([read_bytes(path, limit)], path))
