"""`grbnet response`."""

from pathlib import Path

from groundsim.core.result_folder import REPORT, claimed
from groundsim.formats.results import Json
from groundsim.scenario.model import Scenario
from groundsim.scenario.paths import input_files
from groundsim.studies.common.publishing import publish
from groundsim.studies.response.page import write_response_page
from groundsim.studies.response.study import FILES, describe_response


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
    with claimed(out, "response", [REPORT, *FILES], input_files(scenario)) as folder:
        result = describe_response(scenario, plate, theta_deg, phi_deg)
        return publish(result, folder, lambda path: write_response_page(path, result))
