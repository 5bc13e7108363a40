"""The public Python interface. What is named here keeps working in later releases; all else may change."""

from flightsw.trigger.interface import Algorithm, Setup
from groundsim.errors import InputError, InputWarning
from groundsim.formats.scenario import init, load_scenario
from groundsim.formats.scenario_model import Scenario
from groundsim.formats.xtce import dictionary
from groundsim.studies.budget.study import budget
from groundsim.studies.decode import decode
from groundsim.studies.ground import ground
from groundsim.studies.hil import hil, virtual_board
from groundsim.studies.localize import localize
from groundsim.studies.run import run
from groundsim.studies.survey.study import survey
from groundsim.studies.trials import cramer_rao_bound
from groundsim.studies.trigger import trigger
from groundsim.studies.tune.study import tune

__all__ = [
    "Algorithm",
    "InputError",
    "InputWarning",
    "Scenario",
    "Setup",
    "budget",
    "cramer_rao_bound",
    "decode",
    "dictionary",
    "ground",
    "hil",
    "init",
    "load_scenario",
    "localize",
    "run",
    "survey",
    "trigger",
    "tune",
    "virtual_board",
]
