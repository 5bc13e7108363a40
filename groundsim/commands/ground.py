"""`grbnet ground`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from groundsim.core.errors import InputError
from groundsim.core.limits import DEFAULT_HOLD_S
from groundsim.core.methods import CALIBRATION_SIGMA, Method, checked_method
from groundsim.core.paths import Paths, path_names
from groundsim.formats.packet_files import packet_files
from groundsim.formats.response_files import read_response
from groundsim.formats.results import Json, check_destination, staged, write_summary
from groundsim.ground.segment import Settings
from groundsim.hil.stream import is_port
from groundsim.studies.ground import from_files, from_port


def ground(
    packets: Paths,
    out: str | Path,
    *,
    method: Method | None = None,
    calibration_sigma: float = CALIBRATION_SIGMA,
    hold_s: float = DEFAULT_HOLD_S,
    baud: int = 115_200,
    base_url: str | None = None,
    response: str | Path | None = None,
    on_notice: Callable[[Path], None] = lambda path: None,
) -> Json:
    """Find and localise the events in packets, and write their maps and notices to `out`.

    `packets` names files, or one pyserial device or URL. From a port it works live until the
    stream ends, and calls `on_notice` with the path of each notice that it has written. `hold_s`
    is how long an event waits for more data. `base_url` is the URL at which you publish `out`, for
    the notices' links to their maps. `response` is the response file of satellites that use one.
    """
    names, out = path_names(packets), Path(out)
    settings = Settings(
        checked_method(method), calibration_sigma, hold_s, clock="archive", base_url=base_url
    )
    if response is not None:
        settings = replace(settings, responses=(read_response(Path(response)),))
    if not any(map(is_port, names)):
        files = packet_files([Path(each) for each in names])
        check_destination(out)
        with staged(out, "ground") as folder:
            summary = from_files(files, folder, settings).to_json()
            write_summary(folder, summary)
        return summary
    if len(names) > 1:
        raise InputError(f"{', '.join(names[:3])}: give either packet files or one port")
    check_destination(out)
    try:
        return from_port(
            names[0], baud, out, replace(settings, clock="stopwatch"), on_notice
        ).to_json()
    except OSError as error:
        raise InputError(f"--out {out}: cannot write: {error.strerror or error}") from None
