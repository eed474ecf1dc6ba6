"""Runs the first cell of every asv benchmark, so that none can rot."""

import inspect
import math

import jax
import pytest

from benchmarks.history.suites import MODULES, suites_of
from benchmarks.measures import available, compile_on, device_for

# `Verdict` runs a command that verify/test_examples.py runs too, so it is not among the quick ones.
SUITES = [
    pytest.param(suite, marks=() if suite.__name__ == "Verdict" else pytest.mark.quick)
    for module in MODULES
    for suite in suites_of(module)
]


@pytest.mark.parametrize("kind", SUITES, ids=lambda kind: f"{kind.__module__}.{kind.__name__}")
def test_first_cell(kind):
    suite = kind()
    suite.params = [values[:1] for values in kind.params]
    cache = [suite.setup_cache()] if hasattr(suite, "setup_cache") else []
    cell = [values[0] for values in suite.params]
    suite.setup(*cache, *cell)
    for name, benchmark in inspect.getmembers(suite, inspect.ismethod):
        if name.startswith("track_"):
            assert 0 < benchmark(*cache, *cell) < math.inf
        elif name.startswith("time_"):
            benchmark(*cache, *cell)
    if "gpu" in kind.params[0] and "gpu" not in available():
        with pytest.raises(NotImplementedError):  # which asv shows as skipped
            suite.setup(*cache, "gpu", *cell[1:])


@pytest.mark.quick
def test_a_cpu_reports_the_compilers_plan():
    values = jax.numpy.ones(1000)
    assert compile_on(device_for("cpu"), lambda x: 2 * x, values).peak_bytes() == 2 * values.nbytes
