"""The public Python interface.

What is named here keeps working in later releases; all else may change.
"""

from flightsw.trigger.interface import Algorithm, Setup
from groundsim.commands.bench import bench
from groundsim.commands.campaigns import budget, survey, sweep, tune
from groundsim.commands.decode import decode
from groundsim.commands.ground import ground
from groundsim.commands.hil import hil
from groundsim.commands.kits import init_c_trigger
from groundsim.commands.localize import localize, locate
from groundsim.commands.processor import leon3, processor, replay_processor
from groundsim.commands.response import response
from groundsim.commands.run import Run, emulate, run
from groundsim.commands.trigger import trigger
from groundsim.core.errors import InputError, InputWarning
from groundsim.core.lightcurve import LightCurve
from groundsim.core.observation import Observation, SpacecraftData
from groundsim.core.response import Response
from groundsim.core.skymap import SkyMap
from groundsim.formats.xtce import dictionary
from groundsim.localize.event import Event
from groundsim.scenario.loading import init, load_scenario
from groundsim.scenario.model import Scenario
from groundsim.studies.boards import virtual_board
from groundsim.studies.snapshot import cramer_rao_bound

__all__ = [
    "Algorithm",
    "Event",
    "InputError",
    "InputWarning",
    "LightCurve",
    "Observation",
    "Response",
    "Run",
    "Scenario",
    "Setup",
    "SkyMap",
    "SpacecraftData",
    "bench",
    "budget",
    "cramer_rao_bound",
    "decode",
    "dictionary",
    "emulate",
    "ground",
    "hil",
    "init",
    "init_c_trigger",
    "leon3",
    "load_scenario",
    "localize",
    "locate",
    "processor",
    "replay_processor",
    "response",
    "run",
    "survey",
    "sweep",
    "trigger",
    "tune",
    "virtual_board",
]
