"""A system keeps the numbers that it was built from, with all digits, and so do its copies."""

import copy
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import twt

GRID, PORTS = twt.Grid(1.0, 2), {"inputs": ["u"], "outputs": ["y"]}
THIRD = 1 / 3  # which float32 cannot hold
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
NONE = twt.Diffusive(0.0)


def box(value):
    """A module whose output is `value(x0, params)`."""
    return twt.BlackBox(
        lambda ts, x0, us, params: (0 * us + value(x0, params), x0), "start", **PORTS
    )


def integral(ts, x0, us, params):
    xs = x0 + np.append(0, np.cumsum(np.diff(ts) * us[:-1, 0]))
    return xs[:, None], xs[-1]


def rate(t, x, u, params):
    return u + params


def product(W, t, ys):
    return W @ ys


def table(ts, x0, us, params):
    return 0 * us + params["table"][1], None


INTEGRAL, RATE = twt.BlackBox(integral, "start", **PORTS), twt.Dynamics(rate, **PORTS)


def alone(module, source=0.0, x0=None, params=None):
    return twt.connect({"m": module}, {"m.u": source}, {"m": x0}, {"m": params})


def outputs(system):
    return np.ravel(jax.tree.leaves(twt.solve(system, GRID).ys))


def over(values):
    """A sparse matrix whose entries are the very array `values`."""
    matrix = scipy.sparse.csr_array(SWAP)
    matrix.data = values
    return matrix


# Each builds a system from an array of two numbers.
BUILDERS = {
    "Diffusive": lambda a: twt.System(INTEGRAL, [1.0, 0.0], None, twt.Diffusive(a[:, None])),
    "sparse": lambda a: twt.System(INTEGRAL, [1.0, 0.0], None, twt.Linear(over(a))),
    "Linear": lambda a: twt.System(INTEGRAL, [1.0], None, twt.Linear(a[:1, None])),
    "a pytree as coupling": lambda a: twt.System(
        INTEGRAL, [1.0], None, eqx.Partial(product, a[:1, None])
    ),
    "x0": lambda a: twt.System(INTEGRAL, a, None, NONE),
    "a list of states": lambda a: twt.System(box(lambda x, p: x[0]), [a], None, NONE),
    "a state with parts": lambda a: alone(box(lambda x, p: x["a"][0][0]), x0={"a": (a,)}),
    "params": lambda a: twt.System(box(lambda x, p: p["k"]), [0, 0], {"k": a}, NONE),
    "a Series": lambda a: twt.System(box(lambda x, p: p), [0, 0], pd.Series(a, copy=False), NONE),
    "Shared": lambda a: twt.System(box(lambda x, p: p["k"][0]), [0], twt.Shared({"k": a}), NONE),
    "connect's params": lambda a: alone(box(lambda x, p: p["k"][0]), params={"k": a}),
    "sparse params": lambda a: alone(box(lambda x, p: p.sum()), params=over(a)),
    "Signal": lambda a: alone(INTEGRAL, twt.Signal([0, 1], a), 0.0),
    "y0": lambda a: alone(
        twt.BlackBox(lambda ts, x, us, p: (us, x), "start", y0=a[:1], feedthrough=True, **PORTS),
        "m.y",
    ),
    "equations": lambda a: twt.System(RATE, a[:, None], a, twt.Diffusive(a[:, None])),
    "a pytree as field": lambda a: twt.System(
        twt.Dynamics(eqx.Partial(lambda k, t, x, u, p: k[:1], a)), [[0.0]], None, NONE
    ),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_refilling_an_array_changes_no_system(build):
    memory = np.zeros(10)
    values = memory[-memory.ctypes.data % 64 // 8 :][:2]  # aligned, so that JAX need not copy it
    values[:] = 0.5, 2.0
    system, untouched = build(values), build(values.copy())
    values[:] = 7.0
    np.testing.assert_array_equal(outputs(system), outputs(untouched))


def test_nor_does_refilling_a_dict_or_a_list():
    modules, x0, params = {"m": box(lambda x, p: x[0] + p["k"][0] + len(p["file"]))}, [1.0], {}
    params.update(k=[10.0], file="a")
    systems = [
        twt.connect(modules, {"m.u": 0}, {"m": x0}, {"m": params}),
        twt.System(modules, {"m": [x0]}, {"m": twt.Shared(params)}, lambda t, ys: ys),
    ]
    x0[0], params["k"][0], params["file"], modules["m"] = 2.0, 20.0, "abc", INTEGRAL
    assert [outputs(system)[0] for system in systems] == [12, 12]


def test_a_wire_keeps_its_numbers():
    value = np.array(2.0)
    wire = twt.Wire(value, gain=value, offset=value)
    value[...] = 0
    assert outputs(alone(INTEGRAL, wire, 0.0))[-1] == 6


def test_a_box_gets_its_dicts_in_order_and_other_objects_themselves():
    seen, mesh = [], object()
    module, params = box(lambda x, p: seen.append(p) or 0), {"z": mesh, "a": 1}
    outputs(twt.System(module, [None], twt.Shared(params), NONE))
    assert list(seen[-1].items()) == [("z", mesh), ("a", 1)]


# Each has an output that ends at a third.
THIRDS = {
    "Linear": lambda: twt.System(INTEGRAL, [0.0, 1.0], None, twt.Linear(np.triu(THIRD * SWAP))),
    "sparse": lambda: twt.System(
        INTEGRAL, [0.0, 1.0], None, twt.Linear(over(np.array([THIRD, 0])))
    ),
    "Diffusive": lambda: twt.System(INTEGRAL, [0.0, 1.0], None, twt.Diffusive([[OFF], [0.0]])),
    "Shared": lambda: twt.System(
        twt.BlackBox(table, "start", **PORTS), [None], twt.Shared({"table": [0, THIRD]}), NONE
    ),
    "equations": lambda: twt.connect(
        {"a": RATE, "b": INTEGRAL},
        {"a.u": 0, "b.u": 0},
        {"a": THIRD / 2, "b": 0.0},
        {"a": THIRD / 2},
    ),
}
OFF = 4 * (1 - (1 - THIRD) ** 0.5)  # two steps each close a quarter of this share of the gap
COPIES = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda system: pickle.loads(pickle.dumps(system)),
    "pytree": lambda system: jax.tree.map(lambda leaf: leaf, system),
}


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize("build", THIRDS.values(), ids=THIRDS)
def test_a_copy_keeps_all_digits(build, copied):
    with jax.enable_x64(False):
        assert outputs(copied(copied(build())))[2] == pytest.approx(THIRD, rel=1e-12)


def test_a_changed_copy_has_its_new_numbers():
    with jax.enable_x64(False):
        system = THIRDS["Linear"]()
        doubled = eqx.tree_at(lambda s: s.coupling.W, system, 2 * system.coupling.W)
        assert outputs(doubled)[2] == pytest.approx(2 * THIRD)


def test_a_couplings_numbers_serve_as_jax_arrays():
    linear, shared = twt.Linear(SWAP), twt.Shared([1.0, 2.0])
    assert linear.W.at[0, 0].set(3.0).tolist() == [[3, 1], [1, 0]]
    assert jax.jit(lambda row: linear.W[row, 0] + shared.value[row])(1) == 3
    assert eqx.filter_grad(lambda s: (s.value**2).sum())(shared).value.tolist() == [2, 4]
    system = twt.System(RATE, [[0.0], [1.0]], twt.Shared(1.0), linear)
    assert all(isinstance(leaf, jax.Array) for leaf in (system.coupling.W, system.params.value))
