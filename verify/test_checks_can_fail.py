"""Every check is tripped by some fault: in an operator, in the core, or in JAX."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import specimens
import twt
import twt_verify
from faults import CUBIC, FAULTS, operator
from faults.soundness import on_host
from twt._base.trees import add, subtract
from twt._core.solvers import loop
from twt_verify._checks import soundness
from twt_verify._evidence.context import CheckContext
from twt_verify._runner.findings import run

CHECKS = {check.name: check for check in twt_verify.checks()}

IN_OPERATORS = {
    "finite": "root_of_a_negative_input",
    "repeatable": "noise_from_the_host",
    "compiled_equals_eager": "noise_drawn_while_tracing",
    "precision": "float32_inside",
    "coverage": "trained_on_weaker_drives",
    "representation": "two_coefficients",
    "forcing": "pulse_between_two_samples",
    "step_size": "fixed_step",
    "output_timing": "output_two_samples_late",
    "convention": "samples_at_the_end",
    "causality": "input_mixed_with_the_windows_mean",
    "handover": "end_state_a_step_stale",
    "clock": "clock_restarts",
    "input_timing": "input_a_sample_late",
    "field": "input_gain_off_by_a_thousandth",
    "output": "output_gain",
    "order": "euler_on_the_mean_input",
    "operator_derivatives": "parameters_stopped",
    "margin": "same_instant_gain_above_one",
    "transient_gain": "window_too_long_for_its_budget",
    "converges": "window_too_long_for_its_budget",
    "error_budget": "grid_too_coarse",
    "windows_agree": "end_state_a_step_stale",
    "matches_monolithic": "input_sign",
    "dot_product": "wrong_transpose",
}
ELSEWHERE = set()


def failing(case, *names):
    context = CheckContext(case, seed=0)
    findings = [run(context, CHECKS[name]) for name in names]
    assert "error" not in [finding.cause for finding in findings], findings
    return [finding.name for finding in findings if finding.status == "fail"]


def trips(*names):
    """Decorate a function that seeds a fault and returns a case, to make it a test."""
    ELSEWHERE.update(names)

    def make(seed_fault):
        def test(monkeypatch):
            assert failing(seed_fault(monkeypatch), *names) == list(names)

        return test

    return make


@pytest.mark.parametrize("check", IN_OPERATORS)
def test_a_fault_in_the_operator(check):
    fault = FAULTS[IN_OPERATORS[check]]
    assert failing(fault.case(fault.specimens[0]), check) == [check]


def fresh(**options):
    """A case whose functions nothing has compiled yet, so that a patch takes effect."""
    system = specimens.forced(3.0)
    dynamics = twt.Dynamics(lambda *args: system.dynamics.field(*args), specimens.first)
    return twt_verify.Case(
        dataclasses.replace(system, dynamics=dynamics), twt.Grid(2.0, 20), **options
    )


@trips("finite_differences", "taylor_remainder")
def test_a_transposed_coupling_in_the_adjoint(monkeypatch):
    @jax.custom_jvp
    def product(W, ys):
        return W @ ys

    product.defjvps(lambda dW, _, W, ys: dW @ ys, lambda dys, _, W, ys: W.T @ dys)
    monkeypatch.setattr(twt.Linear, "__call__", lambda self, t, ys: product(self.W, ys))
    return fresh()


@pytest.mark.slow
@trips("finite_differences", "unrolled_gradient")
def test_a_truncated_neumann_series(monkeypatch):
    def two_terms(self, mv, b, converged, throw):
        return add(b, 1.0, subtract(b, mv(b)))

    monkeypatch.setattr(twt.ImplicitAdjoint, "invert", two_terms)
    return fresh()


@trips("converges")
def test_a_damped_residual_reported_as_the_true_one(monkeypatch):
    true = loop.defect_and_size
    monkeypatch.setattr(
        loop, "defect_and_size", lambda x, fx: true(x, add(x, 0.1, subtract(fx, x)))
    )
    return fresh(solver=twt.Picard(damping=0.1))


@pytest.mark.slow
@trips("gradient_memory")
def test_an_implicit_adjoint_that_unrolls(monkeypatch):
    def unroll(self, fn, search):
        return twt.UnrolledAdjoint(search.solver.max_steps).fixed_point(fn, search)

    monkeypatch.setattr(twt.ImplicitAdjoint, "fixed_point", unroll)
    return fresh(solver=twt.Picard(max_steps=20))


@pytest.mark.slow
@trips("gradient_memory")
def test_an_unrolled_adjoint_that_keeps_no_sweeps(monkeypatch):
    monkeypatch.setattr(twt.UnrolledAdjoint, "fixed_point", twt.ImplicitAdjoint().fixed_point)
    return fresh()


@trips("repeatable")
def test_an_operator_that_yields_nan_from_its_second_call(monkeypatch):
    calls = itertools.count()

    def call(dynamics, ts, x0, us, params):
        return CUBIC(
            dynamics, ts, on_host(lambda x: x * (np.nan if next(calls) else 1), x0), us, params
        )

    return fresh(operator=operator(call))


@trips("jax_build")
def test_a_miscompiled_reduction(monkeypatch):
    monkeypatch.setattr(soundness, "_reduction_error", soundness._reduction_error.__wrapped__)
    monkeypatch.setattr(jax, "jit", lambda fn: lambda rows: fn(rows).at[16_384:].set(0))
    return fresh()


@trips("trained_equation")
def test_a_surrogate_of_another_equation(monkeypatch):
    system = twt.systems.van_der_pol(modules=3)
    field = system.dynamics.field
    damped = twt.Dynamics(lambda t, x, u, p: field(t, x, u, p) - 0.01 * x, specimens.first)
    system = dataclasses.replace(system, dynamics=damped)
    return twt_verify.Case(system, twt.Grid(1.0, 50), operator=twt.systems.surrogate("van-der-pol"))


@pytest.mark.slow
@trips("isolated_error")
def test_a_learned_operator_that_is_off_within_one_window(monkeypatch):
    return fresh(operator=FAULTS["biased"].operator, tolerance=0.01)


@pytest.mark.slow
@trips("composability", "learned_equation")
def test_a_learned_response_of_the_wrong_sign(monkeypatch):
    flipped = operator(
        lambda dynamics, ts, x0, us, params: CUBIC(dynamics, ts, x0, -us, params), learned=True
    )
    return twt_verify.Case(
        specimens.forced(0.01), specimens.SPECIMENS["forced"].grid, operator=flipped
    )


@trips("composability")
def test_a_learned_operator_that_is_right_only_at_these_parameters(monkeypatch):
    def frozen(dynamics, ts, x0, us, params):
        return CUBIC(dynamics, ts, x0, us, params | {"mu": 1.0})

    system, grid = twt.systems.van_der_pol(modules=3), twt.Grid(1.0, 20)
    return twt_verify.Case(system, grid, operator=operator(frozen, learned=True))


@trips("closed_over_values")
def test_a_field_that_closes_over_an_array(monkeypatch):
    system, gain = specimens.forced(), jnp.ones(())
    dynamics = twt.Dynamics(lambda *args: gain * specimens.DUFFING.field(*args), specimens.first)
    blind = operator(lambda _, *args: CUBIC(specimens.DUFFING, *args), learned=True)
    return twt_verify.Case(
        dataclasses.replace(system, dynamics=dynamics), twt.Grid(2.0, 20), operator=blind
    )


def test_no_check_is_left_out():
    in_boxes = {"rollback", "feedthrough"}  # test_boxes.py
    declared = {"declared_values", "internal_step", "discrete_outputs"}  # test_declarations.py
    declared |= {"baseline"}  # test_baselines.py
    assert set(IN_OPERATORS) | ELSEWHERE | in_boxes | declared == set(CHECKS)
