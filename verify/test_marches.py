"""The march in Python and the march in JAX find the same fixed point.

Each system is solved as equations under `RK4`, and as boxes that take the same steps in NumPy.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import error

import twt
from refutation import assert_refuted
from twt._base.trees import replaced
from twt._cosim.even.record import Record
from twt_verify import strategies

MODULES, GRID = 3, twt.Grid(1.0, 24)
RTOL = 1e-11
AGREEMENT = 100 * RTOL  # the residuals of up to 24 windows add up, and each is amplified a little
TIGHT = twt.Picard(rtol=RTOL / 100)

# Where between two samples the input is read, at the start, the middle and the end of a step.
SHARES = {"start": (0, 0, 0), "end": (1, 1, 1), "linear": (0, 0.5, 1)}
PORTS = {"inputs": ["u"], "outputs": ["y"]}

GRAPHS = st.floats(0.1, 2.0).flatmap(lambda strength: strategies.graphs(MODULES, strength=strength))
OSCILLATORS = strategies.systems(twt.systems.van_der_pol(MODULES), couplings=GRAPHS)
# None of these may change the fixed point.
OPTIONS = st.fixed_dictionaries(
    {
        "window": st.none() | st.integers(1, GRID.steps),
        "solver": st.sampled_from([twt.Anderson(rtol=RTOL), twt.Picard(rtol=RTOL)]),
        "save_every": st.sampled_from([1, 5]),
    }
)


def rk4_box(field, convention, resumable):
    """Its output is its first state."""

    def run(ts, x, us, params):
        xs = [np.asarray(x)]
        for t, h, before, after in zip(ts, np.diff(ts), us, us[1:], strict=False):
            x, (first, middle, last) = xs[-1], before + np.outer(SHARES[convention], after - before)
            k1 = field(t, x, first, params)
            k2 = field(t + h / 2, x + h / 2 * k1, middle, params)
            k3 = field(t + h / 2, x + h / 2 * k2, middle, params)
            k4 = field(t + h, x + h * k3, last, params)
            xs.append(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        return np.array(xs)[:, :1], xs[-1]

    return twt.BlackBox(run, convention, resumable=resumable, **PORTS)


def van_der_pol(t, x, u, p):
    return np.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - p["k"] * x[0] + u[0]])


def on_networks(draw, convention="linear"):
    system, resumable, options = draw(OSCILLATORS), draw(st.booleans()), draw(OPTIONS)
    params = [{"mu": float(system.params["mu"]), "k": k} for k in system.params["k"].tolist()]
    box = rk4_box(van_der_pol, convention, resumable)
    boxes = twt.System(box, list(np.asarray(system.x0)), params, system.coupling)
    in_python = twt.solve(boxes, GRID, **options)
    in_jax = twt.solve(system, GRID, twt.RK4(convention), solver=TIGHT)
    assert error(in_python.ys, in_jax.ys[:, :: options["save_every"]]) < AGREEMENT
    if resumable:
        assert error(np.array(in_python.x1), in_jax.x1) < AGREEMENT


@pytest.mark.parametrize("convention", SHARES)
@given(st.data())
def test_the_marches_agree_on_networks(convention, data):
    on_networks(data.draw, convention)


# None, below a step, on a sample, between two, over a window of 8, and beyond the horizon.
DELAYS = st.lists(
    st.sampled_from([0, 0.01, 0.125, 0.2, 0.38, 7.0]), min_size=MODULES**2, max_size=MODULES**2
)


def with_delays(draw):
    system, delays = draw(OSCILLATORS), np.reshape(draw(DELAYS), (MODULES, MODULES))
    # Within a step of the window, the last input is extrapolated, which a replay later revises.
    least, resumable = draw(st.sampled_from([(0, True), (0, False), (0.34, True), (0.38, False)]))
    W, delays = system.coupling.W, np.maximum(delays, least)
    params = [{"mu": float(system.params["mu"]), "k": k} for k in system.params["k"].tolist()]
    box = rk4_box(van_der_pol, "linear", resumable)

    def in_jax(coupling):
        changed = twt.System(system.dynamics, system.x0, system.params, coupling)
        return twt.solve(changed, GRID, twt.RK4("linear"), solver=TIGHT, window=8).ys

    def in_python(coupling):
        boxes = twt.System(box, list(np.asarray(system.x0)), params, coupling)
        return twt.solve(boxes, GRID, solver=twt.Anderson(rtol=RTOL), window=8).ys

    delayed = twt.Linear(W, delays=delays)
    assert error(in_python(delayed), in_jax(delayed)) < AGREEMENT
    for march in (in_jax, in_python):
        assert error(march(twt.Linear(W, delays=0 * delays)), march(twt.Linear(W))) < AGREEMENT


@given(st.data())
def test_the_marches_agree_with_delays_and_a_zero_delay_is_none(data):
    with_delays(data.draw)


def lag(t, x, u, rate):
    return rate * (u - x) + t


def saturation(setpoint, measured, xp):
    return xp.tanh(setpoint - measured)


CONTROL_PORTS = {"inputs": ["setpoint", "measured"], "outputs": ["y"], "feedthrough": True}
EQUATIONS = {
    "control": twt.Dynamics(
        None, lambda t, x, u, p: saturation(u[:1], u[1:], jnp), **CONTROL_PORTS
    ),
    "valve": twt.Dynamics(lag, **PORTS),
    "plant": twt.Dynamics(lag, **PORTS),
    "logger": twt.Dynamics(lag, **PORTS),
}
LAGS = "valve", "plant", "logger"
FORMS = st.sampled_from(["box", "replayed", "equations"])
MIXTURES = st.fixed_dictionaries(dict.fromkeys(EQUATIONS, FORMS)).filter(
    lambda forms: set(forms.values()) != {"equations"}
)


def in_form(name, form):
    if form == "equations":
        return EQUATIONS[name]
    if name in LAGS:
        return rk4_box(lag, "linear", form == "box")
    return twt.BlackBox(
        lambda ts, x0, us, params: (saturation(us[:, :1], us[:, 1:], np), None),
        "linear",
        resumable=form == "box",
        **CONTROL_PORTS,
    )


def hundredths(low, high):
    return st.integers(100 * low, 100 * high).map(lambda n: n / 100)


def on_control_loops(draw):
    """With feedthrough, a signal, a scaled wire, a clock, and a module that is on no loop."""
    forms, options = draw(MIXTURES), draw(OPTIONS)
    x0 = {name: np.array([draw(hundredths(-1, 1))]) for name in LAGS}
    rates = {name: draw(hundredths(1, 4)) for name in LAGS}
    wires = {
        "control.setpoint": twt.Signal(
            [0.0, 0.4, 1.0], [draw(hundredths(-2, 2)) for _ in range(3)]
        ),
        "control.measured": "plant.y",
        "valve.u": twt.Wire("control.y", gain=draw(hundredths(-3, 3)), offset=0.5),
        "plant.u": "valve.y",
        "logger.u": "plant.y",
    }

    def solve(modules, **options):
        operators = {name: twt.RK4("linear") for name in LAGS if modules[name] is EQUATIONS[name]}
        return twt.solve(twt.connect(modules, wires, x0, rates), GRID, operators, **options)

    in_python = solve({name: in_form(name, form) for name, form in forms.items()}, **options)
    in_jax = solve(EQUATIONS, solver=TIGHT)
    found, expected = (np.concatenate([s.ys[n] for n in EQUATIONS]) for s in (in_python, in_jax))
    assert error(found, expected[:, :: options["save_every"]]) < AGREEMENT


@pytest.mark.slow
@given(st.data())
def test_the_marches_agree_on_control_loops_of_boxes_and_equations(data):
    on_control_loops(data.draw)


def states_handed_over_in_float32(record, sweep, residuals, at_jump, add=Record.add):
    add(record, sweep, residuals, at_jump)
    record.states = jax.tree.map(lambda x: np.float32(x).astype(float), record.states)


def replay_a_sample_late(record, sweep, residuals, at_jump, add=Record.add):
    add(record, sweep, residuals, at_jump)
    for key, past in record.past.items():
        past[:, sweep.span][:, 1:] = sweep.us[key][:, :-1]


def tolerance_ignored(solver):
    return replaced(solver, rtol=1e-5)


FAULTS = {
    states_handed_over_in_float32: "_cosim.even.record.Record.add",
    replay_a_sample_late: "_cosim.even.record.Record.add",
    tolerance_ignored: "_solve.host._without_derivatives",
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("marches_agree", [on_networks, on_control_loops, with_delays])
def test_a_fault_in_the_python_march_is_caught(marches_agree, fault, monkeypatch):
    monkeypatch.setattr(f"twt.{FAULTS[fault]}", fault)
    assert_refuted(lambda data: marches_agree(data.draw), st.data(), message=None)
