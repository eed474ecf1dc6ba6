"""FMUs that cannot roll back, and what keeps FMUs out of each other's way."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import c_fmus
import fmus
import numpy as np
import pytest
from c_fmus import build, error_of_masses, mass, two_masses
from waiting import wait_until

import twt
from twt.fmi import FMU

pytestmark = [c_fmus.needs_a_compiler, pytest.mark.filterwarnings("error::UserWarning")]

GRID = twt.Grid(0.5, 100)
AGREEMENT = 1e-4  # two solves at the default `rtol` of 1e-6, in other windows
COUNTED = 'RECORD(".");'


@pytest.fixture(scope="module")
def resumed():
    return twt.solve(two_masses(mass()), GRID)["a.y"]


def test_forks_give_the_answer_of_rollbacks(version, resumed, leftovers):
    solution = twt.solve(two_masses(mass(version=version, rollback=False)), GRID)
    assert solution["a.y"] == pytest.approx(resumed, abs=AGREEMENT)
    assert leftovers() == []


def _rooms():
    fmu = FMU(build(COUNTED + "y = u + (y - u) * exp(-h) + h * sin(t)", rollback=False))
    wires = {"a.u": twt.Wire("b.y", 0.5), "b.u": twt.Wire("a.y", -0.5, 1.0)}
    return twt.connect(dict.fromkeys("ab", fmu), wires)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "end", "steps"),
    [(lambda: two_masses(mass(COUNTED + "SWING(h)", rollback=False)), 0.5, 50), (_rooms, 1, 200)],
    ids=["strong coupling", "weak coupling"],
)
def test_the_steps_are_in_proportion_to_the_horizon(recorded, monkeypatch, make, end, steps):
    # The clock decides between a fork and a replay, so each extreme is tried.
    for fork_seconds in (0, float("inf")):
        monkeypatch.setattr("twt.fmi._running.trail._FORK_SECONDS", fork_seconds)
        counts = []
        for factor in (1, 10):
            twt.solve(make(), twt.Grid(factor * end, factor * steps))
            counts.append(len(recorded()))
        assert counts[1] <= 13 * counts[0], fork_seconds


OBSTACLES = {
    "threads of its own": {
        "initialise": "pthread_t id; pthread_create(&id, NULL, (void *)pause, NULL)"
    },
    "a file or a socket open": {"initialise": 'open("/dev/null", O_RDONLY)'},
    "gives other outputs": {  # memory that a copy shares with its original
        "initialise": "ticks = (size_t)mmap(0, 8, 3, MAP_SHARED | MAP_ANONYMOUS, -1, 0)",
        "tick": "double *kept = (double *)(size_t)ticks; v = *kept; SWING(h) *kept = v",
    },
}


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_an_fmu_that_cannot_be_forked_is_replayed_with_a_warning(obstacle, resumed, leftovers):
    system = two_masses(mass(rollback=False, **OBSTACLES[obstacle]))
    with pytest.warns(UserWarning, match=f"cannot be copied.*{obstacle}.*square") as caught:
        assert twt.solve(system, GRID)["a.y"] == pytest.approx(resumed, abs=AGREEMENT)
    assert len(caught) == 1
    assert leftovers() == []


def test_a_copy_that_goes_wrong_only_later_is_caught(resumed):
    tick = "SWING(h) if (t > 0.3 && getpid() != ticks) v += 1"
    system = two_masses(mass(tick, rollback=False, initialise="ticks = getpid()"))
    with pytest.warns(UserWarning, match="a run that it repeats gives other outputs"):
        solution = twt.solve(system, GRID, window=10)
    assert solution["a.y"] == pytest.approx(resumed, abs=AGREEMENT)


def test_a_rollback_that_proves_untrue_is_given_up(resumed):
    path = mass("SWING(no_rollback ? h : h / 9)")
    with pytest.warns(UserWarning, match="outputs change.*does without rollback"):
        assert twt.solve(two_masses(path), GRID)["a.y"] == pytest.approx(resumed, abs=AGREEMENT)
    assert error_of_masses(twt.solve(two_masses(path, resumable=False), GRID)) < 1e-3
    with pytest.raises(RuntimeError, match=r"outputs change.*`fmu.resumable = False`"):
        twt.solve(two_masses(path, resumable=True), GRID)


def test_executors_give_the_serial_result():
    system = two_masses(mass(rollback=False))
    serial = twt.solve(system, GRID)["a.y"].tolist()
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, spawn)):
        with executor:
            assert twt.solve(system, GRID, executor=executor)["a.y"].tolist() == serial


def test_a_later_solve_continues_by_a_replay(resumed):
    system = two_masses(mass(rollback=False))
    states = pickle.loads(pickle.dumps(twt.solve(system, twt.Grid(0.25, 50)).x1))
    later = twt.System(system.dynamics, states, system.params, system.coupling)
    solution = twt.solve(later, twt.Grid(0.5, 50, t0=0.25))
    assert solution["a.y"] == pytest.approx(resumed[50:], abs=AGREEMENT)


def test_a_serialised_state_continues_without_rollback(resumed):
    path = mass(serialise=True)
    states = twt.solve(two_masses(path), twt.Grid(0.1, 20)).x1
    system = two_masses(path, resumable=False)
    later = twt.System(system.dynamics, states, system.params, system.coupling)
    solution = twt.solve(later, twt.Grid(0.5, 80, t0=0.1))
    assert solution["a.y"] == pytest.approx(resumed[20:], abs=AGREEMENT)


def test_what_an_instance_leaks_or_prints_stays_out_of_this_process(capfd, recorded):
    leak = 'pthread_key_t key; pthread_key_create(&key, 0); puts("Hello"); fflush(stdout);'
    fmu = FMU(build("y += h", rollback=False, initialise=leak + 'RECORD("%d %d", getpid(), key)'))
    with fmu._session():
        for _ in range(100):
            fmu.run([0, 1], None, [[0], [0]], None)
    processes, keys = np.array([line.split() for line in recorded()], int).T
    assert os.getpid() not in processes and np.ptp(keys) < 50
    assert capfd.readouterr() == ("", "")


_SCRIPT = """\
from pythonfmu import Fmi2Causality, Fmi2Slave, Real

class Heater(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.heat = 0.0
        self.register_variable(Real("heat", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        import ratings
        self.heat += {factor} * ratings.POWER * step
        return True
"""


def test_fmus_in_python_keep_their_own_scripts_and_helpers(tmp_path):
    def export(factor, power):
        folder = fmus.new_path("project")
        folder.mkdir()
        (folder / "heater.py").write_text(_SCRIPT.format(factor=factor))
        (folder / "ratings.py").write_text(f"POWER = {power}")
        command = "-m", "pythonfmu", "build", "--handle-state", "-f", "heater.py", "ratings.py"
        subprocess.run([sys.executable, *command], cwd=folder, check=True)
        return FMU(folder / "Heater.fmu")

    modules, path = {"a": export(1, 2), "b": export(1, 3), "c": export(10, 2)}, list(sys.path)
    for chosen in ("abc", "b"):  # the second solve finds nothing left by the first
        solution = twt.solve(twt.connect({k: modules[k] for k in chosen}, {}), twt.Grid(1.0, 20))
        found = [solution[f"{name}.heat"][-1] for name in chosen]
        assert found == pytest.approx([{"a": 2, "b": 3, "c": 20}[name] for name in chosen])
    assert sys.path == path and not {"heater", "ratings"} & set(sys.modules)


KILLED_SOLVE = """
import os, sys, threading, twt
system = twt.connect({"a": twt.fmi.FMU(sys.argv[1])}, {"a.u": twt.Wire("a.y", 0.5, 1.0)})
threading.Thread(target=twt.solve, args=(system, twt.Grid(1.0, 100))).start()
input()
if os.fork() == 0:  # as a pool of the user's own does. It holds a copy of every pipe
    print("forked", flush=True)
    os.read(0, 1)
    os._exit(0)
"""


def test_a_snapshot_that_hangs_ends_with_a_killed_solve(recorded, leftovers):
    hang = 'if (getpgrp() != getpid()) { RECORD("in a snapshot"); for (;;) pause(); } y += h * u'
    command = [sys.executable, "-c", KILLED_SOLVE, build(hang, rollback=False)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as solve:
        try:
            assert wait_until(recorded, 120)
            os.write(solve.stdin.fileno(), b"\n")
            assert solve.stdout.readline() == b"forked\n"
            assert len(leftovers()) >= 4  # the folder, the supervisor, the instance and its copy
        finally:
            solve.kill()
        assert wait_until(lambda: not leftovers(), 10)
