"""The bytes that a live ground has received, and the index that says what they hold.

Bytes reach the journal before anything is made of them, and the index is committed only after all
that it covers has been published. So after a crash the ground takes in the journal's end once more,
and is where it was. The index can always be made again from the journal, and is whenever it does
not fit.
"""

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from flightsw.content_keys import content_key
from groundsim.core.result_folder import JOURNAL
from groundsim.ground.archive import SCHEMA, Archive

_INDEX = ".received.index"
_INDEX_FORMAT = int(content_key(SCHEMA)[:7], 16)
_CHUNK_BYTES = 1 << 20


class Journal:
    """With `anew`, the index is dropped, and so every event is looked at again."""

    def __init__(self, folder: Path, anew: bool) -> None:
        self.path = folder / JOURNAL
        self._index = folder / _INDEX
        with contextlib.ExitStack() as stack:
            self._end = stack.enter_context(self.path.open("ab", buffering=0))
            self._reader: BinaryIO = stack.enter_context(self.path.open("rb", buffering=0))
            self._earlier_bytes = self._end.tell()
            self.archive = (None if anew else self._kept_index(stack)) or self._new_index(stack)
            self.close = stack.pop_all().close

    def backlog(self) -> Iterator[bytes]:
        """What was received before this start, and is not yet in the index."""
        for at in range(self.archive.tally.offset, self._earlier_bytes, _CHUNK_BYTES):
            yield os.pread(self._reader.fileno(), min(_CHUNK_BYTES, self._earlier_bytes - at), at)

    def append(self, data: bytes) -> None:
        while data:  # A disk that is nearly full takes only a part.
            data = data[self._end.write(data) :]

    def make_durable(self) -> None:
        os.fsync(self._end.fileno())

    def commit(self) -> None:
        self.make_durable()
        self.archive.commit()

    def _kept_index(self, stack: contextlib.ExitStack) -> Archive | None:
        database = stack.enter_context(contextlib.closing(sqlite3.connect(self._index)))
        try:
            if _configured(database).execute("PRAGMA user_version").fetchone()[0] == _INDEX_FORMAT:
                archive = Archive(database, self._reader)
                last, end = archive.tally.last_packet, archive.tally.offset
                if os.pread(self._reader.fileno(), len(last), end - len(last)) == last:
                    return archive
        except sqlite3.OperationalError:  # The disk is at fault, and not the index.
            raise
        except sqlite3.DatabaseError:
            pass
        database.close()
        return None

    def _new_index(self, stack: contextlib.ExitStack) -> Archive:
        for suffix in ("-wal", ""):
            Path(f"{self._index}{suffix}").unlink(missing_ok=True)
        database = stack.enter_context(contextlib.closing(sqlite3.connect(self._index)))
        _configured(database).execute(f"PRAGMA user_version = {_INDEX_FORMAT}")
        return Archive(database, self._reader)


def _configured(database: sqlite3.Connection) -> sqlite3.Connection:
    """A power cut may undo the last commits, but cannot damage the index."""
    for setting in ("locking_mode = EXCLUSIVE", "journal_mode = WAL", "synchronous = NORMAL"):
        database.execute(f"PRAGMA {setting}")
    return database
