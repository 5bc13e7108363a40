import itertools

import numpy as np
import pytest

from hdl_tb.upsets import outcome, random_upsets
from tests.hdl.helpers import changed_rtl

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("pins")]


def test_no_upset_of_a_sample_lasts():
    upsets = list(random_upsets(np.random.default_rng(0)))
    others = [
        each
        for each in upsets
        if "pulser" not in each.register and "u_writable" not in each.register
    ]
    assert {outcome(each) for each in others[:20]} == {"masked", "flagged", "transient"}


@pytest.mark.parametrize("register", ["u_clock", "u_writable", "u_numbers"])
def test_an_upset_of_a_protected_register_is_flagged(register):
    upsets = (each for each in random_upsets(np.random.default_rng(0)) if register in each.register)
    assert {outcome(each) for each in itertools.islice(upsets, 3)} == {"flagged"}


def test_an_unprotected_register_is_found_out(tmp_path):
    rtl = changed_rtl(
        tmp_path, "grb_tmr.sv", "first_q & second_q | (first_q | second_q) & third_q;", "first_q;"
    )
    (rtl / "grb_tmr.sv").write_text(
        (rtl / "grb_tmr.sv").read_text().replace("!= '0;", "!= '0 && 1'b0;")
    )
    upsets = random_upsets(np.random.default_rng(0), rtl)
    upset = next(
        each for each in upsets if "u_writable" in each.register and "first" in each.register
    )
    assert outcome(upset, rtl) == "silent and lasting"
