import itertools

import numpy as np
import pytest

from hdl_tb.upsets import Upset, outcome, random_upsets
from tests.hdl.helpers import GRB1_RTL

pytestmark = pytest.mark.xdist_group("upsets")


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


def test_an_unprotected_register_is_found_out():
    names = {each.register for each in random_upsets(np.random.default_rng(0), GRB1_RTL)}
    (window_high,) = (name for name in names if "g_register[9]" in name)
    assert outcome(Upset(window_high, 7, 40_000, 0), GRB1_RTL) == "silent and lasting"
