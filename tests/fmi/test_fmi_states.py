"""An FMU's `run`: its conventions, its states, and what it leaves behind."""

import copy
import os
import pickle
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import fmus
import numpy as np
import pytest

from twt.fmi import FMU

TS = np.linspace(0, 1, 11)
US = np.sin(3 * TS)[:, None]
PARAMS = {"initial_position": 1.0}

PROBE = """
    def declare_all(self):
        import os, sys
        self.declare("u", "input", 0.0)
        self.declare("pause", "parameter", 0.0)
        self.declare("process", "output", 0, calculate=os.getpid)
        self.declare("heavy", "output", False, calculate=lambda: "jax" in sys.modules)

    def do_step(self, now, step):
        import time
        time.sleep(self.pause)
        return True
"""


def first_half(fmu):
    return fmu.run(TS[:6], None, US[:6], PARAMS)[1]


def second_half(fmu, state):
    return fmu.run(TS[5:], state, US[5:], PARAMS)[0].tolist()


@pytest.fixture(scope="module")
def expected():
    return FMU(fmus.mass()).run(TS, None, US, PARAMS)[0][5:].tolist()


@pytest.mark.parametrize(("convention", "weight"), [("start", 0), ("nearest", 0.5), ("end", 1)])
def test_each_convention_integrates_by_its_own_rule(version, convention, weight):
    fmu = FMU(fmus.chassis(version=version), outputs=["speed"], convention=convention)
    ts, force = np.array([-3, -2.5, 0, 4]), np.array([1.0, 2, 4, 8])
    ys, _ = fmu.run(ts, None, force[:, None], {"mass": 1})
    held = (1 - weight) * force[:-1] + weight * force[1:]
    assert ys[:, 0].tolist() == [0, *np.cumsum(held * np.diff(ts))]


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
def test_states_are_restored_in_any_order(version, timeout):
    fmu = FMU(fmus.mass(version=version), timeout=timeout)
    whole, states = fmu.run(TS, None, US, PARAMS)[0], [None]
    for n in range(9):
        states.append(fmu.run(TS[n : n + 2], states[-1], US[n : n + 2], PARAMS)[1])
    for n in (7, 2, 9, 2, 0, 5):
        ys, _ = fmu.run(TS[n:], copy.deepcopy(states[n]), US[n:], PARAMS)
        assert ys.tolist() == whole[n:].tolist()


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
def test_a_state_outlives_its_session_and_pickles(version, timeout, expected, leftovers):
    fmu = FMU(fmus.mass(version=version), timeout=timeout)
    with fmu._session():
        state = first_half(fmu)
    assert leftovers() == []
    with fmu._session():
        assert second_half(fmu, state) == expected
    assert second_half(*pickle.loads(pickle.dumps((fmu, state)))) == expected
    assert leftovers() == []


def test_a_state_that_cannot_be_serialised_says_so(version, expected):
    fmu = FMU(fmus.mass(version=version, serialise=False))
    with fmu._session():
        state = first_half(fmu)
        with pytest.raises(pickle.PicklingError, match=r"'Mass.fmu' cannot serialise.*threads"):
            pickle.dumps(state)
        assert second_half(fmu, state) == expected
    with pytest.raises(ValueError, match=r"'Mass.fmu' cannot continue.*solve ended"):
        second_half(fmu, state)


def test_bad_arguments_of_a_run():
    fmu = FMU(fmus.mass())
    state = first_half(fmu)
    with pytest.raises(TypeError, match="initial values by name in `params`"):
        fmu.run(TS, [1.0, 0.0], US, None)
    with pytest.raises(ValueError, match=r"start at t = 0 from its state at t = 0\.5"):
        fmu.run(TS, state, US, None)
    with pytest.raises(ValueError, match="another model"):
        FMU(fmus.chassis()).run(TS[5:], state, US[5:], None)
    with pytest.raises(ValueError, match="increasing"):
        fmu.run(TS[::-1], None, US, None)
    with pytest.raises(ValueError, match=r"shape \(11, 1\)"):
        fmu.run(TS, None, US[:, 0], None)
    with pytest.raises(ValueError, match=r"not finite, at t = 0\.6"):
        fmu.run(TS, None, np.where(TS > 0.55, np.nan, 0)[:, None], None)
    with pytest.raises(ValueError, match="does not declare that it can roll back"):
        FMU(fmus.mass(rollback=False)).resumable = True


def test_threads_may_share_an_fmu_and_a_state(expected):
    fmu = FMU(fmus.mass())
    with fmu._session(), ThreadPoolExecutor(4) as threads:
        shared = first_half(fmu)
        found = threads.map(
            lambda n: second_half(fmu, first_half(fmu) if n % 2 else shared), range(40)
        )
        assert list(found) == [expected] * 40


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
def test_only_the_outermost_session_cleans_up(leftovers, timeout):
    fmu = FMU(fmus.mass(), timeout=timeout)
    assert leftovers() == []
    with pytest.raises(ZeroDivisionError), fmu._session():
        with fmu._session():
            first_half(fmu)
        assert leftovers()
        raise ZeroDivisionError
    assert leftovers() == []


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
def test_without_a_session_the_last_reference_cleans_up(leftovers, timeout, expected):
    path = fmus.mass(serialise=False)
    state = first_half(FMU(path, timeout=timeout))
    assert second_half(FMU(path), state) == expected
    del state
    assert leftovers() == []


def test_an_fmu_that_allows_one_instance_gets_a_new_process_for_each(version):
    fmu = FMU(fmus.build("Probe", PROBE, version=version, once=True))
    with fmu._session():
        found = [fmu.run(TS, None, US, None)[0][-1] for _ in range(3)]
    assert len({os.getpid(), *(process for process, _ in found)}) == 4
    assert not any(heavy for _, heavy in found)


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
def test_the_end_of_a_session_stops_a_run_on_another_thread(leftovers, timeout):
    fmu = FMU(fmus.build("Probe", PROBE), timeout=timeout)
    with ThreadPoolExecutor(1) as threads:
        with fmu._session():
            future = threads.submit(
                fmu.run, np.arange(999), None, np.ones((999, 1)), {"pause": 0.01}
            )
            while not leftovers():
                time.sleep(0.01)
            time.sleep(0.2)
        assert leftovers() == []
        assert isinstance(future.exception(timeout=5), RuntimeError)


def test_ctrl_c_within_an_fmu_in_python_leaves_it_whole(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    fmu, params = FMU(fmus.build("Probe", PROBE)), {"pause": 0.01}
    _, state = fmu.run([-1, 0], None, US[:2], params)
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        fmu.run(np.arange(999), state, np.ones((999, 1)), params)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert fmu.run([0, 1], state, US[:2], params)[0][-1, 0] == os.getpid()


def test_a_file_that_changes_is_not_mixed_with_its_old_description(tmp_path):
    path = tmp_path / "Model.fmu"
    shutil.copy(fmus.mass(), path)
    fmu = FMU(path)
    shutil.copy(fmus.chassis(), path)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        first_half(fmu)
    assert FMU(path).inputs == ("force",)
