"""Simulators in other processes: a local Dask cluster, and a process pool."""

import multiprocessing
import os
import sys
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import psutil
import pytest
import scipy.optimize
import simulators
from distributed import Client, LocalCluster, get_worker

import jspsa

# With no dashboard the scheduler still serves its health page, and says so if another cluster has the usual port.
pytestmark = pytest.mark.filterwarnings("ignore:Port 8787 is already in use:UserWarning")

PSPO = jspsa.pspo(c=0.05)
SPSA = jspsa.spsa(a=0.005, c=0.05)  # it compiles sooner, for tests in which the method does not matter
WIDE = jspsa.spsa(a=0.005, c=0.05, estimator=jspsa.estimators.simultaneous(samples=5))


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def dask(client):
    return client.get_executor()


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["dask", "processes"])
def executor(request):
    """One whose two workers have imported the simulators, so that no test waits for that."""
    executor = request.getfixturevalue(request.param)
    calibrate(simulators.deadly, executor, WIDE, extras={"fatal": -1})
    return executor


def calibrate(function, executor, method, steps=2, box=None, **options):
    loss = jspsa.blackbox(function, executor=executor, **(box or {}))
    return jspsa.minimize(loss, [0.45, 0.35, 0.45], method, key=0, steps=steps, lower=0.05, upper=0.9, **options)


def test_the_cluster_listens_on_loopback_only(client):
    workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    for process in [psutil.Process(), *workers]:
        assert {port.laddr.ip for port in process.net_connections() if port.status == "LISTEN"} == {"127.0.0.1"}


def test_pspo_recovers_the_service_times_from_queueing_theory(dask):
    found = calibrate(simulators.misfit, dask, PSPO, steps=8)
    # One simulation tells a service time to about 0.04, and the start is 0.15 away.
    np.testing.assert_allclose(found.x, simulators.SERVICE_TIMES, atol=0.04)
    assert found.success and found.failures == 0


def test_two_calls_at_one_point_are_both_made(dask, tmp_path):
    found = calibrate(simulators.leave_a_mark, dask, SPSA, final_evals=10, extras={"folder": tmp_path})
    assert len(list(tmp_path.iterdir())) == found.nfev == 14


def test_an_exception_on_a_worker_reaches_the_caller_as_itself(dask, tmp_path):
    with pytest.raises(FileNotFoundError, match="missing") as caught:
        calibrate(simulators.leave_a_mark, dask, SPSA, extras={"folder": tmp_path / "missing"})
    assert "leave_a_mark" in [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert caught.value.partial_result.nit == 0


def test_a_worker_that_is_killed_in_mid_step_changes_nothing(client, dask, tmp_path):
    undisturbed, workers = calibrate(simulators.misfit, dask, PSPO), client.run(os.getpid).values()
    found = calibrate(simulators.misfit, dask, PSPO, extras={"grave": tmp_path / "grave"})
    assert int((tmp_path / "grave").read_text()) in workers
    np.testing.assert_equal(vars(found), vars(undisturbed))


def test_a_pool_of_spawned_processes_makes_the_run_of_no_executor(processes):
    found = calibrate(simulators.misfit, processes, SPSA, steps=5)
    np.testing.assert_equal(vars(found), vars(calibrate(simulators.misfit, None, SPSA, steps=5)))


def test_calls_that_have_begun_are_kept_when_another_raises_and_the_queue_is_not_run(executor, tmp_path):
    with pytest.raises(OverflowError) as caught:
        calibrate(simulators.second_raises, executor, WIDE, extras={"folder": tmp_path})
    begun = len(list(tmp_path.iterdir()))
    assert 1 <= caught.value.partial_result.nfev == begun - 1 < 9


def test_only_the_call_that_hangs_times_out(executor, tmp_path):
    # The others share one worker, so the last of them waits for longer than the timeout.
    found = calibrate(simulators.first_hangs, executor, WIDE, 1, {"timeout": 1.0}, extras={"folder": tmp_path})
    assert (found.failures, found.nfev, len(list(tmp_path.iterdir()))) == (1, 11, 11)


def test_a_call_with_a_timeout_still_finds_its_dask_worker(dask):
    found = calibrate(lambda x: float(get_worker().state.nthreads), dask, SPSA, box={"timeout": 60})
    assert found.fun == 1


def test_what_cannot_be_pickled_is_never_a_failed_measurement(executor):
    options = {"box": {"catch": Exception, "retries": 1}, "extras": {"goal": threading.Lock()}}
    with pytest.raises(TypeError, match="cannot be pickled.*top level") as caught:
        calibrate(simulators.distance, executor, SPSA, **options)
    assert caught.value.partial_result.failures == 0


def test_a_function_that_the_processes_cannot_import_is_named(monkeypatch):
    def in_a_notebook(x):
        return 0.0

    in_a_notebook.__module__, in_a_notebook.__qualname__ = "simulators", "in_a_notebook"
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        with pytest.raises(TypeError, match="cannot be pickled"):
            calibrate(lambda x: 0.0, pool, SPSA, box={"catch": Exception})
        monkeypatch.setattr(sys.modules["simulators"], "in_a_notebook", in_a_notebook, raising=False)
        with pytest.raises(BrokenProcessPool, match="cannot unpickle it"):
            calibrate(in_a_notebook, pool, SPSA, box={"catch": Exception})


def test_scattered_data_reaches_the_simulator(client, dask):
    goal = np.array([0.3, 0.5, 0.6])
    future = client.scatter(goal)
    expected = calibrate(simulators.distance, None, SPSA, extras={"goal": goal})
    for executor in (dask, None):
        found = calibrate(simulators.distance, executor, SPSA, extras={"goal": future, "more": {"weights": [future]}})
        assert found.fun == expected.fun
    box, method = jspsa.blackbox(simulators.distance, executor=dask), jspsa.scipy_method(SPSA)
    found = scipy.optimize.minimize(box, np.zeros(3), (future,), method, options={"maxiter": 1})
    assert found.fun == np.sum((found.x - goal) ** 2)


def test_a_pool_goes_on_when_a_process_is_killed(processes, tmp_path):
    found = calibrate(simulators.misfit, processes, WIDE, box={"retries": 1}, extras={"grave": tmp_path / "grave"})
    assert (tmp_path / "grave").exists()
    np.testing.assert_equal(vars(found), vars(calibrate(simulators.misfit, None, WIDE)))


def test_only_the_call_that_kills_its_process_is_blamed(processes):
    seeds = []
    calibrate(lambda x, seed: seeds.append(seed) or 0.0, None, WIDE, 1)
    options = {"steps": 1, "extras": {"fatal": seeds[3]}}
    found = calibrate(simulators.deadly, processes, WIDE, box={"catch": BrokenProcessPool}, **options)
    assert (found.failures, found.nfev) == (1, 11)
    with pytest.raises(BrokenProcessPool, match="(?s)died during a call.*`retries`") as caught:
        calibrate(simulators.deadly, processes, WIDE, **options)
    assert caught.value.partial_result.nfev >= 2
