"""`grbnet response`."""

from pathlib import Path

from groundsim.commands.publishing import publish
from groundsim.core.errors import InputError
from groundsim.formats.results import Json, check_destination
from groundsim.report.response_page import write_response_page
from groundsim.scenario.model import Scenario
from groundsim.studies.response import describe_response


def response(
    scenario: Scenario,
    out: str | Path,
    *,
    plate: str | None = None,
    theta_deg: float = 0.0,
    phi_deg: float = 0.0,
) -> Json:
    """Compute the detector's response, and write its files and plots to `out`.

    The figures are for `plate`, by default the first. Its OGIP file is for a source `theta_deg`
    from its normal, at the azimuth `phi_deg`.
    """
    check_destination(Path(out))
    result = describe_response(scenario, plate, theta_deg, phi_deg)
    own = Path(str(scenario.detector.response)).resolve()
    if any(own == (Path(out) / name).resolve() for name in result.files):
        raise InputError(f"--out {out}: the results would replace the input {own}")
    return publish(result, Path(out), "response", lambda path: write_response_page(path, result))
