"""Unusual values and functions give the right number, or an error that names the cause."""

import dataclasses
import logging

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest
import scipy.sparse
from oracles import DECAY, decay

import twt

GRID, NONE = twt.Grid(1.0, 40), twt.Diffusive(0.0)
TINY = twt.learn.Recipe(steps=2, batch=8, width=4, blocks=1)
UNITS = pint.UnitRegistry()
ENTRIES = {
    "solve": twt.solve,
    "integrate": twt.integrate,
    "spectrum": twt.spectrum,
    "train": lambda system, grid: twt.learn.train(system, grid, TINY, progress=False),
}


def single(field=DECAY.field, params=None, output=None, coupling=NONE, x0=((1.0,),)):
    params = {"rate": 1.0} if params is None else params
    return twt.System(twt.Dynamics(field, output), np.array(x0), params, coupling)


def end(system, *args, entry=twt.solve):
    return float(entry(system, GRID, *args).ys[0, -1, 0])


COMPLEX = {
    "parameter": lambda: single(lambda t, x, u, p: p * x, -0.5 + 2j),
    "shared": lambda: single(lambda t, x, u, p: p @ x, twt.Shared([[1j]])),
    "field": lambda: single(lambda t, x, u, p: [jnp.exp(1j * t) * x[0]]),
    "output": lambda: single(output=lambda t, x, p: jnp.fft.fft(x)),
    "coupling": lambda: single(coupling=lambda t, ys: 1j * ys),
    "sparse": lambda: single(coupling=twt.Linear(scipy.sparse.csr_array([[1j]]))),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("where", COMPLEX)
def test_an_imaginary_part_is_not_dropped(where, entry):
    with pytest.raises(ValueError, match="real and imaginary parts"):
        ENTRIES[entry](COMPLEX[where](), GRID)


def test_a_complex_answer_of_an_operator_is_refused():
    with pytest.raises(Exception, match="real and imaginary parts"):
        end(single(), twt.Callback(lambda ts, x0, us, p: (1j * us, x0), "start"))


def test_a_complex_parameter_of_a_real_field_keeps_both_parts():
    assert end(single(lambda t, x, u, p: -abs(p) * x, 0.6 + 0.8j)) == pytest.approx(np.exp(-1))


RATE, RATES = 1.0, np.ones(1)


def reads_a_global(t, x, u, p):
    return -RATE * x


class ReadsAGlobal(twt.AbstractOperator):
    convention = "cubic"

    def __call__(self, dynamics, ts, x0, us, params):
        return twt.RK4()(dynamics, ts, x0, us, {"rate": RATE})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "operator"),
    [
        ({"field": reads_a_global}, ()),
        ({"field": lambda t, x, u, p: -RATES * x}, ()),
        ({"output": lambda t, x, p: x**RATE}, ()),
        ({"coupling": lambda t, ys: (1 - RATE) * ys}, ()),
        ({}, (ReadsAGlobal(),)),
    ],
    ids=["field", "array changed in place", "output", "coupling", "operator"],
)
def test_a_new_system_sees_a_changed_global(parts, operator, monkeypatch):
    for rate in (3.0, 1.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        RATES[:] = rate
        for entry in [twt.solve] if operator else [twt.solve, twt.integrate]:
            found = end(single(**parts), *operator, entry=entry)
            assert found == pytest.approx(np.exp(-rate), rel=1e-4)


def test_an_old_system_on_a_new_grid_leaves_no_stale_program(monkeypatch):
    old, grid = single(reads_a_global), twt.Grid(1.0, 30)
    twt.solve(old, GRID)
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "RATE", 3.0)
        twt.solve(old, grid)
    assert twt.solve(single(reads_a_global), grid).x1[0, 0] == pytest.approx(np.exp(-1))


def test_new_values_compile_nothing(caplog):
    table = jnp.linspace(1, 2, 5)

    def field(t, x, u, p):
        return -p["rate"] * jax.nn.relu(x) * jnp.interp(t, table, table)

    system = single(field)
    end(system)
    others = single(field, {"rate": 2.0}, x0=[[3.0]], coupling=twt.Diffusive(0.5))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert [end(system), end(others)] == pytest.approx([np.exp(-1), 3 * np.exp(-2)], rel=1e-6)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("dtype", "t0", "span"),
    [("float32", 1.7e9, 60), ("float32", -1e6, 1), ("float64", 1.7e18, 1e3)],
)
def test_times_that_the_dtype_cannot_hold(entry, dtype, t0, span):
    system = single(x0=np.ones((1, 1), dtype), params={"rate": 1 / 20})
    with pytest.raises(ValueError, match=rf"precision of {dtype}.*`t0`.*Start at t0=0"):
        ENTRIES[entry](system, twt.Grid(t0 + span, 60, t0))


def test_clock_times_suit_float64_but_not_training():
    system, grid = single(params={"rate": 1 / 20}), twt.Grid(1.7e9 + 60, 60, 1.7e9)
    assert twt.solve(system, grid).x1[0, 0] == pytest.approx(np.exp(-3), rel=1e-6)
    with pytest.raises(ValueError, match="training is always in float32"):
        ENTRIES["train"](system, grid)


PAST_THE_END = {
    r"field` uses the index 1 .* shape \(1,\)": lambda: single(lambda t, x, u, p: x * u[1]),
    r"index -3 .* shape \(1,\)": lambda: single(lambda t, x, u, p: x * x[-3]),
    r"index 2 .* shape \(2,\)": lambda: single(lambda t, x, u, p: x * p[2], [[1.0, 2.0]]),
    r"index 4 .* shape \(1,\)": lambda: single(jax.jit(lambda t, x, u, p: x.at[4].set(1))),
    r"output` uses the index 1": lambda: single(output=lambda t, x, p: x[jnp.array([0, 1])]),
    r"coupling` uses the index 1 on axis 0 .* \(1, 1\)": lambda: single(
        coupling=lambda t, ys: ys[jnp.arange(1) + 1]
    ),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("message", PAST_THE_END)
def test_an_index_past_the_end(message, entry):
    with pytest.raises(IndexError, match=message):
        ENTRIES[entry](PAST_THE_END[message](), GRID)


def test_clamping_that_is_meant():
    def field(t, x, u, p):
        table = jnp.ones(2)
        return -x.at[7].get(mode="clip") * table[(10 * t).astype(int)] * jnp.roll(table, 5)[:1]

    assert end(single(field)) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    "params",
    [
        {"rate": pd.Series([1.0, 2.0], ["a", "b"])},
        {"rate": pd.Index([1, 2])},
        pd.DataFrame({"rate": [1.0, 2.0]}),
    ],
    ids=["Series", "Index", "DataFrame"],
)
def test_pandas(params):
    x1 = twt.solve(twt.System(DECAY, pd.DataFrame([[1], [1]]), params, NONE), GRID).x1
    np.testing.assert_allclose(x1[:, 0], np.exp([-1, -2]), rtol=1e-6)


def switched(t, x, u, p):
    return -x * (3 if p["fast"] else 1) * (1 + (~p["on"]).astype(float))


@pytest.mark.parametrize(("fast", "rate"), [(True, 3), (np.False_, 1)])
def test_a_flag(fast, rate):
    system = single(switched, {"fast": fast, "on": twt.Shared(True)})
    assert end(system) == pytest.approx(np.exp(-rate), rel=1e-5)


@pytest.mark.slow
def test_a_flag_in_training():
    system = single(switched, {"fast": True, "on": True})
    surrogate = ENTRIES["train"](system, GRID)
    assert surrogate.fingerprint.distance(system.dynamics) < 1e-5
    assert twt.solve(system, GRID, surrogate).successful


def test_a_number_used_as_a_flag_is_explained():
    with pytest.raises(TypeError) as raised:
        end(single(lambda t, x, u, p: x if p["rate"] > 0 else -x))
    assert "jnp.where" in raised.value.__notes__[0]


@dataclasses.dataclass
class Unhashable:
    rate: float

    def __call__(self, t, x, u, p):
        return -self.rate * x


def test_objects_that_cannot_be_hashed():
    settings = Unhashable(1.0)
    for settings.rate in (1.0, 2.0):
        as_parameter = single(lambda t, x, u, p: p(t, x, u, None), settings)
        expected = pytest.approx(np.exp(-settings.rate), rel=1e-6)
        assert end(single(settings)) == expected
        assert end(as_parameter) == expected


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: single(params={"rate": 3 / UNITS.minute}),
        lambda: single(params={"rate": [3 / UNITS.minute]}),
        lambda: single(params=twt.Shared(np.ones(3) * UNITS.km)),
        lambda: twt.System(DECAY, np.ones((1, 1)) * UNITS.km, None, NONE),
        lambda: twt.Diffusive(2 * UNITS.percent),
        lambda: twt.Grid(2 * UNITS.hour, 10),
        lambda: end(single(lambda t, x, u, p: UNITS.Quantity(np.ones(1), "km/h"))),
    ],
)
def test_units_are_not_dropped(mistake):
    with pytest.raises(ValueError, match="has units"):
        mistake()


def test_a_network_with_dropout():
    def with_network(network):
        return single(lambda t, x, u, p: -p(x), twt.Shared(network))

    assert end(with_network(eqx.nn.Dropout(inference=True))) == pytest.approx(np.exp(-1))
    with pytest.raises(RuntimeError, match="Dropout requires a key"):
        end(with_network(eqx.nn.Dropout()))


@pytest.mark.slow
def test_a_module_with_no_inputs():
    system = single(lambda t, x, u, p: -x, coupling=lambda t, ys: ys[:, :0])
    assert end(system) == pytest.approx(np.exp(-1))
    assert twt.spectrum(system, GRID).rho == 0
    assert end(system, ENTRIES["train"](system, GRID)) == pytest.approx(np.exp(-1), rel=0.01)


def test_the_system_is_left_as_it_was():
    system = decay()
    twt.solve(system, GRID)
    assert system.dynamics is DECAY
    assert eqx.tree_equal(dataclasses.replace(system), decay())


def test_a_global_that_chooses_between_parameters(monkeypatch):
    dynamics, params = twt.Dynamics(lambda t, x, u, p: -p[RATE] * x), {1.0: [1.0], 2.0: [2.0]}
    for rate in params:
        monkeypatch.setitem(globals(), "RATE", rate)
        system = twt.System(dynamics, [[1.0]], params, twt.Diffusive(0.0))
        assert twt.solve(system, twt.Grid(1.0, 50)).x1[0, 0] == pytest.approx(np.exp(-rate))
