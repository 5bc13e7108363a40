from groundsim.emulator.network import Emulation
from groundsim.emulator.world import World
from groundsim.scenario.loading import load_scenario

QUICK = (
    "environment.preset=paper",
    "duration_s=24",
    "particle=[]",
    "downlink.before_s=12",
    "downlink.after_s=12",
)


def sets(*settings):
    """Command-line arguments for a short, clean scenario with these settings."""
    return [word for setting in (*QUICK, *settings) for word in ("--set", setting)]


def scenario(*settings, seed=1):
    return load_scenario(seed=seed, settings=(*QUICK, *settings))


def world(*settings, seed=1):
    return World(scenario(*settings, seed=seed))


def emulated(*settings, seed=1):
    emulation = Emulation(world(*settings, seed=seed))
    emulation.run()
    return emulation
