import os
import subprocess
import sys

import pytest
from oracles import SHORT, decay

import twt
import twt_verify

SUITE = """
import jax
jax.config.update("jax_enable_x64", True)
import twt, twt_verify

case = twt_verify.Case(twt.systems.van_der_pol(2), twt.Grid(1.0, 10), name="mine")

@twt_verify.register("order")
def known(case):
    return twt_verify.Measurement(2, 1)

@twt_verify.parametrize_with_checks([case], expected_failures={"known": "still to be mended"})
def test_model(case, check):
    check(case)
"""


@pytest.mark.slow
def test_under_xdist(tmp_path):
    (tmp_path / "test_mine.py").write_text(SUITE)
    command = [sys.executable, "-m", "pytest", "-n2", "-rA", "-k", "jax_build or coverage or known"]
    clean = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    run = subprocess.run(command, cwd=tmp_path, env=clean, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert "PASSED test_mine.py::test_model[mine-jax_build]" in run.stdout
    assert "The operator is not learned." in run.stdout
    assert "test_model[mine-known] - still to be mended" in run.stdout
    assert "1 passed, 1 skipped, 1 xfailed" in run.stdout


class Late(twt.AbstractOperator):
    convention = "end"

    def __call__(self, *args):
        return twt.RK4("start")(*args)


def test_the_failure_leads_with_the_root_cause():
    case = twt_verify.Case(decay(), SHORT, operator=Late(), tolerance=1e-6, name="late")
    tests = {each.id: each.values[1] for each in twt_verify.parametrize_with_checks([case]).args[1]}
    with pytest.raises(
        AssertionError,
        match=r"(?s)^Root cause, convention.*declares 'end'.*\norder \(error_budget\)",
    ):
        tests["late-error_budget"](case)
    with pytest.raises(pytest.skip.Exception, match="not learned"):
        tests["late-coverage"](case)
