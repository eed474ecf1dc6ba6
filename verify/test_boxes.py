"""Verifying without an equation: faults are named, healthy boxes pass, and the error is right."""

import dataclasses
import itertools
import json
import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
from simulators import lag, stepper

import twt
import twt_verify
from benchmarks import plant
from box_specimens import BOX_SPECIMENS, BoxSpecimen, Part, adaptive
from faults import root
from faults.boxes import BOX_FAULTS
from faults.declarations import DECLARATION_FAULTS
from twt_verify._checks.built_in import BUILT_IN, EQUATIONS
from twt_verify._evidence.context import CheckContext
from twt_verify._render.html import page
from twt_verify._render.json import to_json
from twt_verify._runner.findings import run

CHECKS = {check.name: check for check in twt_verify.checks()}
WITHOUT_EQUATION = [fn.__name__ for fn, cases, _ in BUILT_IN if cases != EQUATIONS]
PORTS = {"inputs": ["u"], "outputs": ["y"]}


def findings(report):
    return {finding.name: finding for finding in report.findings}


@pytest.mark.parametrize("specimen", BOX_SPECIMENS)
@pytest.mark.parametrize("fault", BOX_FAULTS)
def test_a_fault_is_named_with_its_module(fault, specimen):
    (cause, check, make), specimen = BOX_FAULTS[fault], BOX_SPECIMENS[specimen]
    finding = root(specimen.case(make(specimen)))
    assert finding is not None, "not caught"
    assert (finding.cause, finding.name) == (cause, check), finding
    assert finding.message.startswith("Module 'probed': ")
    assert "other" not in finding.message


def test_no_check_is_left_out():
    elsewhere = {"forcing", "order", "converges", "error_budget"}  # below
    elsewhere |= {"coverage", "isolated_error"}  # in test_learned_boxes.py
    elsewhere |= {"windows_agree"}  # in test_leaks.py
    elsewhere |= {"baseline"}  # in test_baselines.py
    faults = BOX_FAULTS | DECLARATION_FAULTS
    assert {check for _, check, _ in faults.values()} | elsewhere == set(WITHOUT_EQUATION)


def _euler(field, substeps):
    def run(ts, x0, us, params):
        xs = [np.array(x0, float)]
        for t, h, u in zip(ts, np.diff(ts) / substeps, us, strict=False):
            xs.append(xs[-1])
            for n in range(substeps):
                xs[-1] = xs[-1] + h * np.asarray(field(t + n * h, xs[-1], u, params))
        return np.array(xs)[:, :1], xs[-1]

    return run


def _with_handles(field):
    """Its states are tokens, which a deep copy would turn into strangers."""
    honest, states = stepper(field), {}

    def run(ts, x0, us, params):
        ys, states[(handle := object())] = honest(ts, x0 if type(x0) is list else states[x0], us, 0)
        return ys, handle

    return run


def _limited(field):
    honest = stepper(field)

    def run(ts, x0, us, params):
        ys, x1 = honest(ts, x0, us, params)
        return np.minimum(ys, 0.9 if x0[0] < 9 else 352), x1

    return run


TIGHT = {"rtol": 1e-8, "atol": 1e-10}
HEALTHY = {
    **{name: (lambda f, c=name: stepper(f, convention=c), name) for name in ("start", "end")},
    "nearest": (lambda f: stepper(f, convention="nearest"), "nearest"),
    "substeps": (lambda f: stepper(f, substeps=3), "linear"),
    "euler": (lambda f: _euler(f, 1), "start"),
    "euler with substeps": (lambda f: _euler(f, 4), "start"),
    "scipy's defaults": (adaptive, "linear"),
    **{
        method: (lambda f, method=method: adaptive(f, method, **TIGHT), "linear")
        for method in ("RK45", "LSODA")
    },
    **{
        method: (lambda f, method=method: adaptive(f, method, rtol=1e-6), "linear")
        for method in ("RK23", "DOP853", "Radau")
    },
    "spline": (lambda f: adaptive(f, "RK45", scipy.interpolate.CubicSpline, **TIGHT), "cubic"),
    "pchip": (lambda f: adaptive(f, "RK45", scipy.interpolate.PchipInterpolator, **TIGHT), "cubic"),
    "handles": (_with_handles, "linear"),
    "limited output": (_limited, "linear"),
}
SLOW_KINDS = {"LSODA", "RK23", "DOP853", "Radau", "pchip"}


@pytest.mark.parametrize(
    "specimen",
    [pytest.param(s, marks=[pytest.mark.slow] * (s == "duffing")) for s in BOX_SPECIMENS],
)
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW_KINDS))
        for k in [*HEALTHY, "no rollback"]
    ],
)
def test_a_healthy_box_raises_no_alarm(kind, specimen):
    (make, convention), specimen = HEALTHY.get(kind, (stepper, "linear")), BOX_SPECIMENS[specimen]
    # First-order schemes are honest, and on these grids tens of percent off.
    options = {"tolerance": 1.0 if convention in ("start", "end") else 0.05}
    case = specimen.case(
        make(specimen.probed.field), convention, resumable=kind != "no rollback", **options
    )
    report = twt_verify.verify(case)
    assert report.passed, report


def _with_a_plant(box, source=lambda t: math.sin(3 * t)):
    modules = {"plant": twt.BlackBox(lag, "linear", **PORTS), "box": box}
    wires = {"plant.u": "box.y", "box.u": twt.Wire("plant.y", -1.0)}
    if len(box.inputs) > 1:
        wires["box.demand"] = source
    return twt_verify.Case(twt.connect(modules, wires, {"plant": 1.0, "box": 0.0}), twt.Grid(2, 60))


def _stateless(law):
    def run(ts, x0, us, params):
        return law(us.sum(1, keepdims=True)), None

    return twt.BlackBox(run, "linear", inputs=["u", "demand"], outputs=["y"], feedthrough=True)


def _stiff(ts, x0, us, params):
    ys, x1 = lag(1e4 * ts, x0, us, params)
    return ys, x1


@pytest.mark.parametrize(
    "make",
    [
        lambda: _with_a_plant(_stateless(lambda e: 5 * e)),
        lambda: _with_a_plant(_stateless(lambda e: np.clip(5 * e, -1, 1))),
        lambda: _with_a_plant(_stateless(np.tanh), twt.Signal([0, 1, 2], [0, 1, 1], hold=True)),
        lambda: _with_a_plant(_stateless(np.zeros_like)),
        lambda: _with_a_plant(twt.BlackBox(_stiff, "linear", **PORTS)),
        lambda: twt_verify.Case(plant.plant(), twt.Grid(4.0, 40)),
    ],
    ids=["gain", "saturation", "jump", "dead", "stiff", "algebraic loop"],
)
def test_other_healthy_systems_raise_no_alarm(make):
    report = twt_verify.verify(make())
    assert report.passed, report


def _true_error(specimen, case):
    solution = twt.solve(case.system, case.grid)
    return max(
        np.linalg.norm(solution[name] - y) / np.linalg.norm(y - y.mean())
        for name, y in specimen.monolithic(solution.ts).items()
    )


@pytest.mark.slow
def test_the_estimate_against_the_true_error():
    factors = []
    conventions = ("start", "end", "nearest", "linear")
    for specimen, convention, steps in itertools.product(
        BOX_SPECIMENS.values(), conventions, (12, 30, 75)
    ):
        true = _true_error(specimen, specimen.case(None, convention, steps))
        case = specimen.case(None, convention, steps, tolerance=true / 2)
        finding = run(CheckContext(case, seed=0), CHECKS["error_budget"])
        assert finding.status == "fail"
        factors.append(max(finding.value / true, true / finding.value))
    print(np.sort(factors))
    assert np.mean(np.array(factors) < 3) >= 0.9


def test_a_lower_order_than_declared_is_named_when_it_matters():
    specimen = BOX_SPECIMENS["masses"]
    honest = stepper(specimen.probed.field, convention="linear")

    def damped(ts, x0, us, params):
        """A first-order error, as of an implicit Euler method."""
        h = ts[1] - ts[0]
        return stepper(lambda t, x, u, p: specimen.probed.field(t, x, u, p) - 200 * h * x)(
            ts, x0, us, params
        )

    finding = root(specimen.case(damped))
    assert (finding.name, finding.value) == ("order", pytest.approx(1, abs=0.2))
    assert root(specimen.case(honest)) is None


def test_a_pulse_between_samples_is_named():
    case = _with_a_plant(_stateless(lambda e: e), lambda t: 500.0 * (0.502 < t < 0.506))
    finding = root(case)
    assert (finding.name, finding.cause) == ("forcing", "resolution")
    assert "'box.demand': near t = 0.502" in finding.message


def test_a_loop_without_a_solution_is_named():
    box = twt.BlackBox(lambda ts, x, us, p: (us + 1, x), "linear", feedthrough=True, **PORTS)
    finding = root(twt_verify.Case(twt.connect({"g": box}, {"g.u": "g.y"}), twt.Grid(1, 20)))
    assert (finding.name, finding.cause) == ("converges", "contraction")
    assert "algebraic loop" in finding.message


def test_an_error_that_does_not_settle_is_inconclusive():
    def run(ts, x0, us, params):
        """It drifts by the same amount with each halving of the step."""
        return (ts + 0.002 * np.log(ts[1] - ts[0]))[:, None], None

    system = twt.connect({"a": twt.BlackBox(run, "linear", inputs=0, outputs=["y"])}, {})
    report = twt_verify.verify(twt_verify.Case(system, twt.Grid(1, 20)))
    assert report.verdict == "inconclusive"
    assert "'y' of module 'a' does not settle" in repr(report)


def test_one_of_many_modules_is_named_in_every_medium():
    def run(ts, x0, us, late):
        return lag(ts, x0, np.vstack([us[:1], us[:-1]]) if late else us, None)

    box = twt.BlackBox(run, "linear", **PORTS)
    system = twt.System(box, [1.0, 0.0, -2.0], [False, False, True], twt.Diffusive(1.0))
    report = twt_verify.verify(twt_verify.Case(system, twt.Grid(2.0, 40)))
    assert report.causes[0] == "delay"
    for text in (repr(report), page([report]), json.dumps(json.loads(to_json([report], 0)))):
        assert "Module 2: Its input" in text
        assert "the integration error inside each black box" in text


def test_a_box_that_raises_is_named():
    def run(ts, x0, us, params):
        raise OSError("no licence")

    system = twt.connect({"a": twt.BlackBox(run, "linear", **PORTS)}, {"a.u": 1})
    report = twt_verify.verify(twt_verify.Case(system, twt.Grid(1, 20)))
    assert report.causes == ["error"]
    assert "Module 'a': OSError: no licence" in repr(report)


@pytest.mark.slow
def test_jax_modules_with_feedthrough():
    gain = twt.Dynamics(None, lambda t, x, u, p: -3 * u, feedthrough=True, **PORTS)
    modules = {"gain": gain, "lag": twt.Dynamics(lambda t, x, u, p: u - x, **PORTS)}
    system = twt.connect(modules, {"gain.u": "lag.y", "lag.u": "gain.y"}, {"lag": jnp.ones(1)})
    case = twt_verify.Case(system, twt.Grid(1.0, 20), operator=twt.RK4("linear"))
    report, solution = twt_verify.verify(case), twt.solve(system, case.grid, case.operator)
    exact = np.exp(-4 * solution.ts)
    true = np.linalg.norm(solution["lag.y"] - exact) / np.linalg.norm(exact - exact.mean())
    assert report.passed, report
    assert findings(report)["error_budget"].value == pytest.approx(true, rel=0.05)


def _driven(run, source, x0=0.0, grid=None, **declared):
    box = twt.BlackBox(run, "linear", **PORTS, **declared)
    return twt_verify.Case(
        twt.connect({"a": box}, {"a.u": source}, {"a": x0}), grid or twt.Grid(2.0, 40)
    )


@pytest.mark.parametrize(("on", "off"), [(1.014, 1.136), (1.036, 1.164), (1.02, 9.0), (1.01, 1.03)])
def test_the_error_of_edges_between_samples(on, off):
    """Every halving of the step puts the first two pulses' edges equally wrong."""
    case = _driven(lag, lambda t: float(on <= t < off))
    solution = twt.solve(case.system, case.grid)
    exact = sum(s * -np.expm1(np.minimum(t - solution.ts, 0)) for s, t in ((1, on), (-1, off)))
    true = np.linalg.norm(solution["a.y"] - exact) / np.linalg.norm(exact - exact.mean())
    estimate = run(CheckContext(case, seed=0), CHECKS["error_budget"])
    assert estimate.value == pytest.approx(true, rel=0.2)


def test_a_variation_that_the_solvers_tolerance_hides():
    box = twt.BlackBox(lag, "linear", y0=350, **PORTS)
    control = _stateless(lambda e: 350 + 20 * e)
    wires = {
        "a.u": "c.y",
        "c.u": twt.Wire("a.y", -1),
        "c.demand": lambda t: 350 + 1e-4 * math.sin(t),
    }
    system = twt.connect({"a": box, "c": control}, wires, {"a": 350.0})
    case = twt_verify.Case(system, twt.Grid(8.0, 400), tolerance=0.01)
    finding = root(case)
    assert (finding.cause, "`rtol`" in finding.message) == ("precision", True)
    assert root(dataclasses.replace(case, solver=twt.Anderson(rtol=1e-11))) is None


@pytest.mark.parametrize("method", ["RK45", "RK23", "LSODA", "BDF"])
@pytest.mark.parametrize("offset", [0.0, 350.0])
def test_an_adaptive_step_across_a_change_is_no_leak(method, offset):
    box = adaptive(lambda t, x, u, p: u - x, method, rtol=1e-4)
    case = _driven(box, lambda t: offset + 9 * math.sin(t), [offset], twt.Grid(8.0, 160))
    assert run(CheckContext(case, seed=0), CHECKS["causality"]).status == "pass"


@pytest.mark.parametrize(
    "fault", ["overwritten_x0", "state_left_out_of_x1", "noise_in_the_output", "late_input"]
)
def test_a_fault_in_a_system_that_rests_until_late(fault):
    cause, _, make = BOX_FAULTS[fault]
    at_rest = Part(lambda t, x, u, p: [x[1], u[0] - x[0] - x[1]], [0.0, 0.0])
    late = Part(lambda t, x, u, p: [max(0, t - 6) - x[0] - u[0]], [0.0])
    specimen = BoxSpecimen(at_rest, late, 8.0, 160)
    assert root(specimen.case(make(specimen))).cause == cause


def _pi(read):
    def run(ts, x0, us, params):
        integral = x0 + np.cumsum(np.append(0, np.diff(ts) * read(us[:, 0])))
        return 30 * us + integral[:, None], integral[-1]

    return run


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        (_pi(lambda u: u[:-1]), "convention"),
        (_pi(lambda u: u[1:]), "convention"),
        (lambda ts, x0, us, p: (np.vstack([us[:1], us[:-1]]), x0), "delay"),
        (_pi(lambda u: (u[:-1] + u[1:]) / 2), None),
    ],
)
def test_timing_beside_feedthrough(box, cause):
    assert getattr(root(_driven(box, math.sin, feedthrough=True)), "cause", None) == cause


def test_noise_in_the_state_alone():
    rng = np.random.default_rng(0)

    def run(*arguments):
        ys, x1 = lag(*arguments)
        return ys, x1 + 1e-4 * rng.standard_normal()

    assert root(_driven(run, math.sin)).cause == "nondeterminism"


@pytest.mark.parametrize("integrations", [1, 2, 3, 4])
def test_the_lag_of_eulers_method_is_no_delay(integrations):
    def run(ts, x, us, params):
        ys = [x[-1:]]
        for step, u in zip(np.diff(ts), us, strict=False):
            x = x + step * (np.append(u, x[:-1]) - x)
            ys.append(x[-1:])
        return np.array(ys), x

    box, x0 = twt.BlackBox(run, "start", **PORTS), np.zeros(integrations)
    system = twt.connect({"lags": box}, {"lags.u": np.sin}, {"lags": x0})
    found = findings(twt_verify.verify(twt_verify.Case(system, twt.Grid(5.0, 100))))
    assert found["input_timing"].status == "pass"
