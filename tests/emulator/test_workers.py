import itertools
import multiprocessing
import os
import warnings

import pytest

from flightsw.computer import FlightComputer
from groundsim.core.errors import InputError, InputWarning
from groundsim.emulator import workers
from groundsim.emulator.network import Emulation
from tests.helpers import world

LONG = (
    "duration_s=270",
    "constellation.equipped=['A1', 'A5', 'B3', 'B7', 'C2']",
    "burst=[{time_s=100, peak_flux=5}]",
)


def arrivals(processes, *settings):
    emulation = Emulation(world(*LONG, *settings))
    children = []
    emulation.run(lambda _: children.append(len(multiprocessing.active_children())), processes)
    return emulation.ledger.arrivals, max(children) - len(multiprocessing.active_children())


@pytest.mark.parametrize(
    "settings",
    [
        ["environment.preset=meo", "particle=[{kind='shower', time_s=30, satellite='C2'}]"],
        [
            "fault=[{kind='reboot', satellite='C2', time_s=50}]",
            "command=[{time_s=20, parameter='threshold', value=4.6}]",
        ],
    ],
)
def test_the_packets_do_not_depend_on_the_processes(settings):
    (alone, none), (shared, forked) = (arrivals(each, *settings) for each in (1, 3))
    assert (none, forked) == (0, 2)
    assert len(alone) > 150
    assert shared == alone


def in_a_worker(monkeypatch, deed):
    parent, receive = os.getpid(), FlightComputer.receive

    def receive_after_the_deed(self, message):
        if os.getpid() != parent:
            deed()
        return receive(self, message)

    monkeypatch.setattr(FlightComputer, "receive", receive_after_the_deed)


def refuse():
    raise InputError("the plug-in failed")


@pytest.mark.parametrize(("deed", "words"), [(refuse, "plug-in"), (lambda: os._exit(1), "died")])
def test_a_failure_in_a_worker_is_reported_and_leaves_no_process(monkeypatch, deed, words):
    before = multiprocessing.active_children()
    in_a_worker(monkeypatch, deed)
    with pytest.raises(InputError, match=words):
        arrivals(2)
    assert multiprocessing.active_children() == before


def test_a_warning_in_a_worker_reaches_the_caller(monkeypatch):
    in_a_worker(monkeypatch, lambda: warnings.warn("odd scores", InputWarning, stacklevel=1))
    with pytest.warns(InputWarning, match="odd scores"):
        arrivals(2)


def test_an_interrupt_between_two_workers_announcements_ends_the_run(monkeypatch):
    begin, calls = workers._Worker.begin_frame, itertools.count(1)

    def begin_unless_interrupted(self):
        if next(calls) == 6:
            raise KeyboardInterrupt
        begin(self)

    monkeypatch.setattr(workers._Worker, "begin_frame", begin_unless_interrupted)
    with pytest.raises(KeyboardInterrupt):
        arrivals(3)
