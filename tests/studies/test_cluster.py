"""A Dask cluster in this process, on the loopback interface, that fails in the middle of a run."""

import time

import pytest
from distributed import LocalCluster, get_worker

from groundsim.core.errors import InputError
from groundsim.studies.common import cluster
from groundsim.studies.common.campaign import campaign

NUMBERS = [(number,) for number in range(4)]
FATAL, TRIED = set(), []


def square(number: int) -> int:
    TRIED.append(number)
    if number in FATAL:
        worker = get_worker()
        worker.loop.add_callback(worker.batched_stream.abort)  # as if the process had died
        while worker.status.name == "running":
            time.sleep(0.01)
    return number**2


@pytest.fixture
def local(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "_PATIENCE_S", 3.0)
    TRIED.clear()
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        silence_logs=50,
        local_directory=tmp_path / "dask",
        scheduler_kwargs={"allowed_failures": 0},
    ) as running:
        yield running


def assert_fails_and_resumes(local, out, cause, mishap):
    address = local.scheduler_address
    with (
        pytest.raises(InputError, match=f"--scheduler .*{cause}.*resume"),
        campaign(out, scheduler=address) as trials,
    ):
        trials.map("before", square, NUMBERS[:2])
        mishap()
        trials.map("after", square, NUMBERS[2:])
    FATAL.clear()
    TRIED.clear()
    with campaign(out, workers=1) as trials:
        assert trials.map("again", square, NUMBERS) == [0, 1, 4, 9]
    assert TRIED == [2, 3]


@pytest.mark.slow
def test_a_trial_that_kills_its_workers(local, tmp_path):
    assert_fails_and_resumes(local, tmp_path, "keep dying", lambda: FATAL.update((2, 3)))


@pytest.mark.slow
def test_a_cluster_that_loses_all_its_workers(local, tmp_path):
    assert_fails_and_resumes(
        local, tmp_path, "no worker", lambda: local.sync(local.workers[0].close)
    )


def test_a_scheduler_that_is_lost(local, tmp_path):
    assert_fails_and_resumes(local, tmp_path, "is lost", local.close)


def test_a_trials_own_fault_is_not_blamed_on_the_cluster(local):
    with pytest.raises(TypeError), campaign(scheduler=local.scheduler_address) as trials:
        trials.map("wrong", square, [("two",)])
