"""Whatever changes a program's results changes its name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twt
from twt_verify._runner.fingerprint import Fingerprint, trace_text


def system_of(term, a=1.0, dtype="float64"):
    dynamics = twt.Dynamics(lambda t, x, u, p: term(x, p) + u)
    params = {"a": np.array([a, 2], dtype), "b": np.array([3, 4], dtype)}
    return twt.System(dynamics, np.ones((2, 1), dtype), params, twt.Diffusive(1.0))


def name(system, *arguments):
    fingerprint = Fingerprint(system, trace_text(system))
    return fingerprint.of((jax.tree.structure((system, *arguments)), system.dynamics.field))


def with_jvp(rule):
    fn = jax.custom_jvp(jnp.sin)
    fn.defjvps(lambda dx, _, x: rule(x) * dx)
    return lambda x, p=None: fn(x)


def with_vjp(slope):
    fn = jax.custom_vjp(jnp.negative)
    fn.defvjp(lambda x: (-x, None), lambda _, dy: (-slope * dy,))
    return lambda x, p: fn(x)


def with_table(middle, array=np.asarray):
    knots = np.arange(5000.0)
    table = array(np.where(knots == 2500, middle, knots))
    return lambda x, p=None: jnp.interp(x, knots, table)


EDITS = {
    "last digit": [lambda x, p, c=c: c * x for c in (0.1, np.nextafter(0.1, 1))],
    "other parameter": [lambda x, p, key=key: p[key] * x for key in "ab"],
    "table": [with_table(0.0), with_table(1.0)],
    "table on the device": [with_table(middle, jnp.asarray) for middle in (0.0, 1.0)],
    "table under jit": [jax.jit(with_table(middle)) for middle in (0.0, 1.0)],
    "table in a rule": [with_jvp(with_table(middle)) for middle in (0.0, 1.0)],
    "stop_gradient": [lambda x, p: x, lambda x, p: jax.lax.stop_gradient(x)],
    "jvp": [with_jvp(jnp.cos), with_jvp(jnp.sin)],
    "vjp": [with_vjp(1.0), with_vjp(2.0)],
    "second derivative": [with_jvp(with_jvp(rule)) for rule in (jnp.cos, jnp.tan)],
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_gives_a_new_name(edit):
    before, after = (name(system_of(term)) for term in EDITS[edit])
    assert None not in (before, after)
    assert before != after


def test_an_edit_that_only_the_float64_reference_sees():
    terms = [lambda x, p, c=c: c * x for c in (0.1, 0.1 + 1e-12)]
    assert len({name(system_of(term, dtype="float32")) for term in terms}) == 2


def test_new_values_and_new_function_objects_do_not():
    names = {name(system_of(lambda x, p: p["a"] * jax.nn.relu(x), a)) for a in (1.0, 5.0)}
    assert len(names) == 1
    assert None not in names


def test_arguments_and_settings_count(monkeypatch):
    system = system_of(lambda x, p: -x)
    names = [name(system, each) for each in (twt.RK4(), twt.RK4("start"), twt.Grid(1.0, 10))]
    with jax.default_matmul_precision("float32"):
        names.append(name(system, twt.RK4()))
    monkeypatch.setenv("EQX_ON_ERROR", "nan")
    assert len({*names, name(system, twt.RK4())}) == 5


def test_module_types_with_the_same_shapes_differ():
    types = {key: twt.Dynamics(lambda t, x, u, p, c=c: c * u) for key, c in (("a", 1), ("b", 2))}
    system = twt.System(types, dict.fromkeys(types, np.ones((1, 1))), None, lambda t, ys: ys)
    fingerprint = Fingerprint(system, trace_text(system))
    assert len({fingerprint.of(each.field) for each in types.values()}) == 2


class Euler(twt.AbstractOperator):
    convention = "start"

    def __call__(self, dynamics, ts, x0, us, params):
        raise NotImplementedError


def test_code_that_the_trace_does_not_show_has_no_name():
    assert name(system_of(lambda x, p: -x), Euler()) is None
    on_host = with_jvp(lambda x: jax.pure_callback(np.cos, x, x, vmap_method="expand_dims"))
    assert trace_text(system_of(on_host)) is None
    assert (
        trace_text(system_of(lambda x, p: jax.custom_batching.sequential_vmap(jnp.sin)(x))) is None
    )


def test_a_rule_for_an_input_that_the_coupling_holds_constant():
    def unwired(rule):
        term = with_jvp(rule)
        dynamics = twt.Dynamics(lambda t, x, u, p: term(u))
        return twt.System(dynamics, [[1.0]], None, lambda t, ys: jnp.ones(ys.shape))

    assert name(unwired(jnp.cos)) != name(unwired(jnp.sin))
