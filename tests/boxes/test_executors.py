"""Boxes on threads, processes and a Dask cluster give the result that they give in series."""

import concurrent.futures
import io
import multiprocessing
import pickle
import threading

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simulators

import twt
from twt._cosim.running.jobs import Job, Runner

GRID, LOCK = twt.Grid(1.0, 20), type(threading.Lock())


def ring(run, x0=(1.0, 0.0, -2.0)):
    box = twt.BlackBox(run, "linear", inputs=1, outputs=1)
    return twt.System(box, x0, None, twt.Diffusive(1.0))


def apart(run, x0):
    """One run of each module, on equal inputs."""
    box = twt.BlackBox(run, "linear", inputs=0, outputs=1)
    return twt.connect(dict.fromkeys(x0, box), {}, x0)


def processes():
    return concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(
    scope="module", params=["threads", "processes", pytest.param("dask", marks=pytest.mark.slow)]
)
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


@pytest.mark.parametrize(("x64", "dtype"), [(True, np.float64), (False, np.float32)])
def test_a_box_in_jax_has_the_callers_precision(executor, x64, dtype):
    """In its code, and in the arrays that travel to it and back."""
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(x64):
            system = apart(simulators.thirds_in_jax, {"a": jnp.array(0.1)})
            solution = twt.solve(system, twt.Grid(1.0, 2), window=1, executor=executor)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert solution.x1["a"][0].dtype == dtype
    assert solution["a.y[0]"][-1] == pytest.approx(0.1 + 2 / 3, abs=2 * float(np.finfo(dtype).eps))


def test_runs_with_equal_arguments_stay_apart(executor):
    system = apart(simulators.noise, dict.fromkeys("abc"))
    solution = twt.solve(system, twt.Grid(1.0, 2), executor=executor)
    assert len({ys[0, 0, 0] for ys in solution.ys.values()}) == 3


@pytest.mark.parametrize("kind", [ValueError, TypeError, pickle.PicklingError])
def test_an_error_about_pickling_in_a_box_is_the_boxs_own(executor, kind):
    system = apart(simulators.raising, {"a": kind("Can't pickle or deserialize the mesh.")})
    with pytest.raises(kind, match=r"^Can't pickle or deserialize the mesh"):
        twt.solve(system, GRID, executor=executor)


def test_training_goes_on_after_such_an_error(executor):
    system = apart(simulators.raising, {"a": ValueError("cannot deserialize the mesh")})
    member = twt.internal.host_problem(system, GRID).members["a"]
    job = Job(member=member, module=0, ts=np.arange(2.0), x0=member.x0[0], us=np.zeros((2, 0)))
    errors = [error for _, error in Runner(executor).as_completed([job, job])]
    assert list(map(type, errors)) == [ValueError, ValueError]


@pytest.mark.parametrize("executor", ["processes", "dask"], indirect=True)
def test_an_error_that_cannot_come_back_is_told(executor):
    with pytest.raises((RuntimeError, simulators.SolverError), match="code 7 in row 3"):
        twt.solve(ring(simulators.raising_with_two_arguments), GRID, executor=executor)


@pytest.mark.parametrize("executor", ["dask"], indirect=True)
def test_a_dask_worker_does_without_twt(executor):
    solution = twt.solve(apart(simulators.has_twt, {"a": None}), GRID, executor=executor)
    assert not solution["a.y[0]"].any()


@pytest.mark.parametrize("executor", ["processes", "dask"], indirect=True)
def test_what_does_not_pickle_is_named(executor):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="must pickle"):
        twt.solve(ring(lambda *a: lock and simulators.lag(*a)), GRID, executor=executor)
    with pytest.raises(TypeError, match="must pickle"):
        twt.solve(ring(simulators.lag_with_a_lock), GRID, executor=executor)
    unreadable = simulators.Unreadable()
    with pytest.raises(TypeError, match="must pickle"):
        twt.solve(ring(simulators.lag, [unreadable]), GRID, executor=executor)


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["processes", "dask"], indirect=True)
def test_a_worker_that_dies_gives_an_error(executor):
    errors = concurrent.futures.BrokenExecutor, distributed.KilledWorker
    with pytest.raises(errors, match="A worker died") as caught:
        twt.solve(ring(simulators.lag_that_dies), GRID, executor=executor)
    assert caught.value.partial.ts[-1] == 0.5


class Elsewhere(concurrent.futures.ThreadPoolExecutor):
    """An executor that twt does not know, with a pickler that can send a lock."""

    def submit(self, task):
        def send(value):
            pickler = pickle.Pickler(file := io.BytesIO())
            pickler.dispatch_table = {LOCK: lambda lock: (threading.Lock, ())}
            pickler.dump(value)
            return pickle.loads(file.getvalue())

        return super().submit(lambda: send(send(task)()))


@pytest.mark.parametrize("run", [simulators.lag, simulators.lag_with_a_lock])
def test_another_executor_may_pickle_in_its_own_way(run):
    with Elsewhere(2) as executor:
        found = twt.solve(ring(run), GRID, executor=executor)
    np.testing.assert_array_equal(found.ys, twt.solve(ring(run), GRID).ys)


def test_the_boxes_of_a_sweep_run_at_once():
    together, threads = threading.Barrier(3, timeout=30), set()

    def run(*arguments):
        together.wait()
        return simulators.lag(*arguments)

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert twt.solve(ring(run), GRID, executor=pool).successful
    twt.solve(ring(lambda *a: threads.add(threading.get_ident()) or simulators.lag(*a)), GRID)
    assert threads == {threading.get_ident()}
