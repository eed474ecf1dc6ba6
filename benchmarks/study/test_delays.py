"""Delays, against JiTCDDE. Neither side's time includes compiling."""

import contextlib
import functools
import tempfile
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import twt
from benchmarks import brain
from benchmarks.measures import relative_error
from benchmarks.study.turns import seconds_in_turn

jitcdde = pytest.importorskip("jitcdde")
SAMPLES = 100


def compiled(rates, x0, horizon, delays):
    """A function from a tolerance to the first state of each module, at the samples."""
    system = jitcdde.jitcdde(rates, delays=delays, max_delay=max(delays), verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for setuptools
        system.compile_C(simplify=False, do_cse=False, chunk_size=20)

    def run(rtol):
        system.purge_past()
        system.constant_past(np.ravel(x0))
        system.set_integration_parameters(
            rtol=rtol, atol=rtol / 10, first_step=0.01, min_step=1e-14
        )
        system.adjust_diff(shift_ratio=1e-8)
        with warnings.catch_warnings(action="ignore"):  # that a step has passed a sample
            xs = [system.integrate(t) for t in np.linspace(0, horizon, SAMPLES + 1)[1:]]
        return np.array([np.ravel(x0), *xs]).T[:: np.shape(x0)[1], :, None]

    return run


@functools.cache
def their_network():
    y, rates = jitcdde.y, []
    for i, frequency in enumerate(brain.FREQUENCIES):
        growth = brain.GROWTH - y(2 * i) ** 2 - y(2 * i + 1) ** 2
        drive = sum(
            brain.WEIGHTS[i, j] * y(2 * int(j), jitcdde.t - brain.DISTANCES[i, j] / brain.SPEED)
            for j in np.flatnonzero(brain.WEIGHTS[i])
        )
        rates += [
            growth * y(2 * i) - frequency * y(2 * i + 1) + drive,
            growth * y(2 * i + 1) + frequency * y(2 * i),
        ]
    delays = brain.DISTANCES[brain.WEIGHTS > 0] / brain.SPEED
    return compiled(rates, brain.X0, brain.HORIZON, delays.tolist())


@eqx.filter_jit
def ours(speed, steps):
    grid = twt.Grid(brain.HORIZON, steps)
    return twt.solve(brain.network(speed), grid, save_every=steps // SAMPLES).ys


def test_mackey_glass(benchmark):
    late = jitcdde.y(0, jitcdde.t - 15.0)
    rates = [0.2 * late / (1 + late**10) - 0.1 * jitcdde.y(0)]
    expected = compiled(rates, [[1.2]], 500.0, [15.0])(1e-11)
    arguments = brain.mackey_glass(15.0), twt.Grid(500.0, 9400)
    solution = benchmark.pedantic(twt.solve, arguments, {"save_every": 94}, warmup_rounds=1)
    benchmark.extra_info["error"] = error = float(abs(solution.ys - expected).max())
    assert error < 1e-4


@pytest.mark.parametrize("target", [1e-3, 1e-4, 1e-5])
def test_the_network(target, benchmark):
    theirs, speed = their_network(), np.array(brain.SPEED)
    expected = theirs(1e-10)
    counts = (SAMPLES * n for n in (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 64))
    steps = next(n for n in counts if relative_error(ours(speed, n), expected) <= target)
    error = relative_error(ours(speed, steps), expected)
    rtol = next(
        r for r in 10 ** -np.arange(2, 10, 0.125) if relative_error(theirs(r), expected) <= error
    )
    gradient = jax.jit(jax.grad(lambda speed: (ours(speed, steps) ** 2).mean()))
    gradient(speed)
    programs = {
        "twt": lambda: ours(speed, steps).block_until_ready(),
        "jitcdde": lambda: theirs(rtol),
        "gradient": lambda: gradient(speed).block_until_ready(),
    }
    seconds_in_turn(benchmark, programs, rounds=7)
    benchmark.extra_info |= {"steps": steps, "error": error, "rtol": rtol}
