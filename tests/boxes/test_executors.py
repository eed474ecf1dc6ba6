"""Boxes on threads, processes and a Dask cluster give the result that they give in series."""

import concurrent.futures
import multiprocessing
import threading

import distributed
import numpy as np
import pytest
import simulators

import twt

GRID = twt.Grid(1.0, 20)


def ring(run):
    box = twt.BlackBox(run, "linear", inputs=1, outputs=1)
    return twt.System(box, [1.0, 0.0, -2.0], None, twt.Diffusive(1.0))


def processes():
    return concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            distributed.LocalCluster(
                2, scheduler_kwargs={"allowed_failures": 0}, **options
            ) as ours,
            distributed.Client(ours) as client,
        ):
            yield client.get_executor()
    else:
        threads = request.param == "threads"
        with concurrent.futures.ThreadPoolExecutor(2) if threads else processes() as pool:
            yield pool


def test_the_result_is_that_in_series(executor):
    serial, parallel = (twt.solve(ring(simulators.lag), GRID, executor=e) for e in (None, executor))
    np.testing.assert_array_equal(parallel.ys, serial.ys)
    assert parallel.stats == serial.stats


def test_an_exception_comes_back(executor):
    with pytest.raises(ZeroDivisionError, match=r"Raised by module \d in window 1") as caught:
        twt.solve(ring(simulators.lag_that_raises), GRID, executor=executor)
    assert caught.value.partial.ts[-1] == 0.5


@pytest.mark.parametrize("executor", ["processes", "dask"], indirect=True)
def test_what_does_not_pickle_is_named(executor):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="must pickle"):
        twt.solve(ring(lambda *a: lock and simulators.lag(*a)), GRID, executor=executor)
    with pytest.raises(TypeError, match="must pickle"):
        twt.solve(ring(simulators.lag_with_a_lock), GRID, executor=executor)


@pytest.mark.parametrize("executor", ["processes", "dask"], indirect=True)
def test_a_worker_that_dies_gives_an_error(executor):
    errors = concurrent.futures.BrokenExecutor, distributed.KilledWorker
    with pytest.raises(errors, match="A worker died") as caught:
        twt.solve(ring(simulators.lag_that_dies), GRID, executor=executor)
    assert caught.value.partial.ts[-1] == 0.5


def test_the_boxes_of_a_sweep_run_at_once():
    together, threads = threading.Barrier(3, timeout=30), set()

    def run(*arguments):
        together.wait()
        return simulators.lag(*arguments)

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert twt.solve(ring(run), GRID, executor=pool).successful
    twt.solve(ring(lambda *a: threads.add(threading.get_ident()) or simulators.lag(*a)), GRID)
    assert threads == {threading.get_ident()}
