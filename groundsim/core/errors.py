"""The errors and warnings that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file, line or key, and the cause."""


class RefusalError(InputError):
    """The work would cost the user a file. It has not begun, and nothing was changed."""


class InputWarning(UserWarning):
    """Input that can be used, but deserves a look."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A hint to append to a message about an unknown name."""
    names = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    if nearest:
        return f"; did you mean {names[nearest[0]]!r}?"
    return f"; known: {', '.join(list(names.values())[:30])}"
