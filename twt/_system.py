"""The physics: modules, initial states, parameters and coupling."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._arrays import as_floats, cast, numbers_to_arrays
from ._grid import Grid

ONLY = ""  # the key of a system's single module type


def _whole_state(t: Array, x: Array, params: PyTree) -> Array:
    return x


class Dynamics(eqx.Module):
    """One module: `x' = field(t, x, u, params)` and `y = output(t, x, params)`.

    `x`, `u` and `y` are vectors. The output defaults to the whole state.
    """

    field: Callable[..., Any]
    output: Callable[..., Any]

    def __init__(self, field: Callable[..., Any], output: Callable[..., Any] | None = None) -> None:
        self.field = field
        self.output = _whole_state if output is None else output
        for name, fn in (("field", self.field), ("output", self.output)):
            if not callable(fn):
                raise TypeError(f"`{name}` must be a function, got {fn!r:.80}.")


class Shared(eqx.Module):
    """Marks an array, or a pytree of arrays, in `params` as common to all modules."""

    value: PyTree

    def __init__(self, value: PyTree) -> None:
        self.value = numbers_to_arrays(value, "Shared.value")


class System(eqx.Module):
    """Modules and the coupling between them.

    Args:
        dynamics: A `Dynamics`, or a dict of them for several module types.
        x0: Initial states, `(modules, states)`. A solve runs in their dtype.
        params: Any pytree. Scalars and `Shared` arrays are common to all modules; every other
            array has a leading axis of modules.
        coupling: `coupling(t, ys) -> us` at one instant, from `(modules, outputs)` to
            `(modules, inputs)`.

    With several module types, `x0`, `params`, `ys` and `us` are dicts with the keys of `dynamics`.
    """

    dynamics: Any
    x0: Any
    params: PyTree
    coupling: Callable[..., Any]

    def __init__(
        self,
        dynamics: Dynamics | dict[str, Dynamics],
        x0: Any,
        params: PyTree = None,
        coupling: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(coupling):
            raise TypeError(
                f"`coupling` must be a function (t, ys) -> us, got {coupling!r:.80}. Wrap a matrix "
                "in twt.Linear; for no coupling, pass twt.Diffusive(0.0)."
            )
        self.dynamics, self.coupling = dynamics, coupling
        if isinstance(dynamics, dict) and dynamics and params is None:
            params = dict.fromkeys(dynamics)
        states, values = by_type(self, x0, "x0"), by_type(self, params, "params")
        for key, member in by_type(self, dynamics, "dynamics").items():
            if not isinstance(member, Dynamics):
                raise TypeError(
                    f"`{label('dynamics', key)}` must be a twt.Dynamics, got {member!r:.80}."
                )
            states[key] = _initial_states(states[key], label("x0", key))
            values[key] = numbers_to_arrays(values[key], label("params", key))
            _check_params(values[key], len(states[key]), label("params", key))
        self.x0 = as_given(self, cast(states, jnp.result_type(*states.values())))
        self.params = as_given(self, values)


def _initial_states(value: Any, name: str) -> Array:
    x0 = as_floats(value, name)
    if x0.ndim != 2 or x0.size == 0:
        raise ValueError(f"`{name}` must have shape (modules, states), got {x0.shape}.")
    return x0


def is_shared(leaf: Any) -> bool:
    return isinstance(leaf, Shared)


def is_per_module(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.ndim > 0


def _check_params(params: PyTree, modules: int, name: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(params, is_leaf=is_shared):
        if is_per_module(leaf) and len(leaf) != modules:
            raise ValueError(
                f"`{name}{jax.tree_util.keystr(path)}` must be a scalar or have a leading axis of "
                f"{modules} modules, got shape {leaf.shape}. Wrap an array that all modules share "
                "in twt.Shared."
            )


def label(name: str, key: str) -> str:
    """How a message spells the part of argument `name` that belongs to one module type."""
    return name if key == ONLY else f"{name}[{key!r}]"


def by_type(system: System, value: Any, name: str) -> dict[str, Any]:
    """`value` as a dict over module types, whether the system has one or several."""
    if not isinstance(system.dynamics, dict):
        return {ONLY: value}
    keys = sorted(system.dynamics)
    if not keys:
        raise ValueError("`dynamics` must hold at least one module type, got an empty dict.")
    if not isinstance(value, dict) or set(value) != set(keys):
        came = f"keys {list(value)}" if isinstance(value, dict) else type(value).__name__
        raise ValueError(f"`{name}` must be a dict with the keys {keys} of `dynamics`, got {came}.")
    return {key: value[key] for key in keys}


def as_given(system: System, values: dict[str, Any]) -> Any:
    """The inverse of `by_type`."""
    return values if isinstance(system.dynamics, dict) else values[ONLY]


class Group(eqx.Module):
    """All modules of one type."""

    dynamics: Dynamics
    x0: Float[Array, "modules states"]
    params: PyTree

    def map(self, fn: Callable[..., Any], *args: PyTree, axis: int = 0) -> Any:
        """Evaluate `fn(x0, params, *args)` for each module. `args` have modules along `axis`."""
        own, common = eqx.partition(self.params, is_per_module, is_leaf=is_shared)

        def one(x0: Array, own: PyTree, *args: PyTree) -> Any:
            params = eqx.combine(own, common, is_leaf=is_shared)
            params = jax.tree.map(
                lambda p: p.value if is_shared(p) else p, params, is_leaf=is_shared
            )
            return fn(x0, params, *args)

        return jax.vmap(one, (0, 0, *[axis] * len(args)))(self.x0, own, *args)

    def at(self, x: Float[Array, "modules states"]) -> "Group":
        return Group(self.dynamics, x, self.params)

    def outputs(self, t: Array) -> Float[Array, "modules outputs"]:
        return self.map(lambda x, p: jnp.asarray(self.dynamics.output(t, x, p), x.dtype))

    def rates(self, t: Array, us: Array) -> Float[Array, "modules states"]:
        return self.map(lambda x, p, u: jnp.asarray(self.dynamics.field(t, x, u, p), x.dtype), us)


def dtype_of(system: System) -> Any:
    return jnp.result_type(*jax.tree.leaves(system.x0))


def groups(system: System) -> dict[str, Group]:
    dynamics = by_type(system, system.dynamics, "dynamics")
    x0, params = by_type(system, system.x0, "x0"), by_type(system, system.params, "params")
    dtype = dtype_of(system)
    return {key: cast(Group(dynamics[key], x0[key], params[key]), dtype) for key in dynamics}


def couple(system: System, t: Array, ys: dict[str, Array]) -> dict[str, Array]:
    """The inputs of all modules at one instant."""
    dtype = dtype_of(system)
    us = by_type(system, cast(system.coupling, dtype)(t, as_given(system, ys)), "coupling(t, ys)")
    for key, u in us.items():
        if not eqx.is_array(u) or u.ndim != 2 or len(u) != len(ys[key]):
            raise ValueError(
                f"`{label('coupling(t, ys)', key)}` must be an array of shape ({len(ys[key])}, "
                f"inputs), one row for each module, got {getattr(u, 'shape', type(u).__name__)}."
            )
    return {key: jnp.asarray(u, dtype) for key, u in us.items()}


def check_problem(system: Any, grid: Any) -> None:
    for name, value, kind in (("system", system, System), ("grid", grid, Grid)):
        if not isinstance(value, kind):
            raise TypeError(f"`{name}` must be a twt.{kind.__name__}, got {type(value).__name__}.")


def check_shapes(system: System) -> None:
    """Trace the user's functions once, so that a wrong shape is reported in their terms."""

    def trace(t: Array) -> None:
        members = groups(system)
        ys = {key: group.outputs(t) for key, group in members.items()}
        for key, y in ys.items():
            if y.ndim != 2 or y.size == 0:
                raise ValueError(
                    f"`{label('dynamics', key)}.output` must return shape (outputs,), got "
                    f"{y.shape[1:]}. For a single output, write x[:1] and not x[0]."
                )
        for key, us in couple(system, t, ys).items():
            came, expected = members[key].rates(t, us).shape[1:], members[key].x0.shape[1:]
            if came != expected:
                raise ValueError(
                    f"`{label('dynamics', key)}.field` must return the shape of a state, "
                    f"{expected}, got {came} for an input `u` of shape {us.shape[1:]}."
                )

    jax.eval_shape(trace, jax.ShapeDtypeStruct((), dtype_of(system)))
