import pytest

from groundsim.studies.budget.watch import long_trial
from tests.helpers import scenario


def test_a_later_quick_look_does_not_count_towards_an_earlier_record():
    bursts = "burst=[{time_s=5, peak_flux=10}, {time_s=105, peak_flux=10}]"
    fleet = "constellation.equipped=['A1', 'B3']"
    first, second = long_trial(
        scenario(bursts, fleet, "duration_s=120", "budget.bursts_per_day=0")
    ).records
    assert max(first.quick_look_s, second.quick_look_s) < 60
    assert first.quick_look_bytes == pytest.approx(second.quick_look_bytes, rel=0.1)
