import pytest

from groundsim.core.errors import InputError, InputWarning
from groundsim.core.timescale import parse_utc
from groundsim.formats.ion import parse_contacts
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("error::groundsim.core.errors.InputWarning")
EPOCH = parse_utc("2028-06-21T03:00:00Z")
FIRST, FIRST_READ = "a contact +0 +60 1 13 8000\n", (0, 60, 1, 13, 8000)


def read(text):
    """Each contact as a plan would write it, in seconds from the epoch."""
    return [
        ((start - EPOCH) / 1e6, (stop - EPOCH) / 1e6, sender + 1, receiver + 1, rate)
        for start, stop, sender, receiver, rate, _ in parse_contacts(text, "plan", EPOCH, 18)
    ]


def test_ions_own_export():
    assert read((ROOT / "tests/cases/brief.ionrc").read_text()) == [(0, 3600, 1, 13, 8000)]


def test_at_0_resets_the_reference():
    assert read((ROOT / "tests/cases/at0.ionrc").read_text()) == [
        (1000, 1060, 1, 13, 8000),
        (0, 60, 2, 13, 8000),
    ]


@pytest.mark.parametrize(
    "lines",
    [
        "! 1\n^ 2\n?\nb contact\nd range * 1 13\nm horizon +0\nr 'ipnadmin a.ipnrc'",
        "a contact -1 -1 5 5 0\na contact -1 0 150 150 0 1.0\nd contact -1 5 5",
        "a contact +0 +60 2 13 9\nd contact 2028/06/21-03:00:00 2 13",
        "a contact +0 +60 2 13 9\na contact +70 +80 2 13 9\nd contact * 2 13",
        "d contact +0 1 13\n" + FIRST,
        "^ 2\n" + FIRST,
        "^ 2\nd contact * 1 13",
        "## begin ltpadmin\na span 2 10 10\n## end ltpadmin",
        "q\na contact +0 +60 2 13 9",
    ],
)
def test_commands_that_leave_only_the_first_contact(lines):
    assert read(FIRST + lines) == [FIRST_READ]


def test_a_contact_can_be_changed():
    assert read(FIRST + "c contact +0 1 13 500") == [(0, 60, 1, 13, 500)]


@pytest.mark.parametrize(
    ("line", "doubt"),
    [
        ("c contact +0 1 13 8000 0.4", "emulated as certain"),
        ("a contact +0 +9 2 13 8000 0", "confidence of 0"),
        ("a contact 0 0 1 2 0", "hypothetical"),
        ("a contact  1970/01/01-00:00:00  2038/01/19-03:14:07 1 2 0 0.000000", "hypothetical"),
        ("d contact +1 1 13", "no contact starts"),
        ("r 'ionadmin more.ionrc'", "not run"),
    ],
)
def test_what_is_not_emulated_is_a_warning(line, doubt):
    with pytest.warns(InputWarning, match=f"plan, line 2: .*{doubt}"):
        assert read(FIRST + line) == [FIRST_READ]


def test_a_plan_for_an_earlier_day_is_a_warning():
    with pytest.warns(InputWarning, match="ends before the epoch"):
        read("@ 2028/06/20-03:00:00\n" + FIRST)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a contact +0 +9 2 13 8000 1.5", "confidence"),
        ("a contact -1 -1 1 2 0", "registration"),
        ("a contact +0 +9 1 13 8000", "overlaps that of line 1"),
        ("d contact +0 1", "d contact START FROM TO"),
    ],
)
def test_a_bad_command_names_its_line_and_cause(line, cause):
    with pytest.raises(InputError, match=f"plan, line 2: .*{cause}"):
        read(FIRST + line)
