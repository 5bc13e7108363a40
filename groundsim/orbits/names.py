"""Names for satellites from files, short enough for a packet and never the same for two."""

import re
from collections import Counter
from collections.abc import Sequence

from flightsw.packets.layouts import NAME_BYTES


def plain_name(title: str) -> str:
    """The signal's number if the title gives one, such as E11, and otherwise the title in ASCII."""
    signal = re.search(r"PRN ([A-Z]\d\d)", title)
    return signal[1] if signal else re.sub(r"[^\w.+-]+", "-", title, flags=re.ASCII).strip("-")


def short_names(names: Sequence[str], numbers: Sequence[str]) -> list[str]:
    """Names that would be the same once they are cut all end in their catalogue number.

    If that does not tell them apart either, they end in their place in the list.
    """
    short = [name[:NAME_BYTES] for name in names]
    places = [str(place + 1) for place in range(len(names))]
    for endings in ([plain_name(each)[-9:] for each in numbers], places, places):
        uses = Counter(name.lower() for name in short)
        short = [
            cut if uses[cut.lower()] == 1 else f"{name[: NAME_BYTES - 1 - len(ending)]}-{ending}"
            for cut, name, ending in zip(short, names, endings, strict=True)
        ]
    return short
