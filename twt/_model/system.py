"""A coupled system: modules, initial states, parameters and coupling."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.arrays import as_floats, cast
from .._base.host_array import to_jax
from .._base.identity import hashable
from .._base.own_copy import own_copy
from .._base.trees import replaced
from .box_arguments import params_of_boxes, states_of_boxes
from .dynamics import Dynamics
from .grid import Grid, check_length, check_resolution
from .modules import Modules, label
from .parameters import as_params
from .ports import AbstractBox, AbstractWiring, check_time_units

_WIDE = "float64", "int64", "uint64", "complex128"


class System(eqx.Module):
    """Modules and the coupling between them.

    Args:
        dynamics: A `Dynamics` or a `BlackBox`, or a dict of them for several module types.
        x0: Initial states, `(modules, states)`. A solve runs in their dtype. For black boxes, and
            for modules without a state, a list with an entry for each, such as `[None] * 3`.
        params: Any pytree. Scalars and `Shared` arrays are common to all modules; every other
            array, or pandas Series, has a leading axis of modules. A `bool` may be used in `if`.
            A black box gets its values unchanged.
        coupling: `coupling(t, ys) -> us` at one instant, from `(modules, outputs)` to
            `(modules, inputs)`.

    With several module types, `x0`, `params`, `ys` and `us` are dicts with the keys of `dynamics`.
    Arrays are copied, so the caller may refill them.

    Raises:
        TypeError: An argument is of the wrong kind.
        ValueError: The shapes or the keys of the arguments do not agree.

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: u - p["leak"] * x)
        >>> system = twt.System(room, [[20.0], [5.0]], {"leak": [0.1, 0.3]}, twt.Diffusive(1.0))
        >>> system.x0.shape
        (2, 1)
    """

    dynamics: Any
    x0: Any
    params: PyTree
    coupling: Callable[..., Any]

    def __init__(
        self,
        dynamics: Dynamics | AbstractBox | Mapping[str, Dynamics | AbstractBox],
        x0: Any,
        params: PyTree = None,
        coupling: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(coupling):
            raise TypeError(
                f"`coupling` must be a function (t, ys) -> us, got {coupling!r:.80}. Wrap a matrix "
                "in twt.Linear; for no coupling, pass twt.Diffusive(0.0)."
            )
        self.dynamics = dict(dynamics) if isinstance(dynamics, dict) else dynamics
        if isinstance(dynamics, dict) and dynamics and params is None:
            params = dict.fromkeys(dynamics)
        modules = Modules(self)
        states, values = modules.by_type(x0, "x0"), modules.by_type(own_copy(params), "params")
        members = modules.by_type(dynamics, "dynamics")
        check_time_units(members)
        self.coupling = hashable(own_copy(coupling if modules.has_boxes else to_jax(coupling)))
        for key, member in members.items():
            if isinstance(member, AbstractBox):
                states[key] = states_of_boxes(states[key], label("x0", key))
                for each in params_of_boxes(values[key], len(states[key]), label("params", key)):
                    member._check_params(each, key)
            elif not isinstance(member, Dynamics):
                raise TypeError(
                    f"`{label('dynamics', key)}` must be a twt.Dynamics or a twt.BlackBox, got "
                    f"{member!r:.80}."
                )
        if equations := {key: each for key, each in members.items() if isinstance(each, Dynamics)}:
            with jax.enable_x64(True) if modules.has_boxes else contextlib.nullcontext():
                states |= _initial_states(equations, states, modules.has_boxes)
                for key in equations:
                    values[key] = as_params(values[key], len(states[key]), label("params", key))
        self.x0, self.params = modules.as_given(states), modules.as_given(values)

    # Beside black boxes, equations are in float64 whatever JAX's setting. Unpickling would round.
    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | _converted_beside_boxes(self, np.asarray)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with jax.enable_x64(True):
            vars(self).update(_converted_beside_boxes(self, jnp.asarray))


def _converted_beside_boxes(system: System, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """`x0` and `params`, with the equations' 64-bit arrays converted. Nothing without boxes."""
    if not isinstance(system.dynamics, dict) or not Modules(system).has_boxes:
        return {}

    def leaf(value: Any) -> Any:
        is_wide = eqx.is_array(value) and str(value.dtype) in _WIDE
        return convert(value) if is_wide else value

    keys = [key for key, each in system.dynamics.items() if isinstance(each, Dynamics)]
    parts = {"x0": system.x0, "params": system.params}
    return {
        name: part | jax.tree.map(leaf, {k: part[k] for k in keys}) for name, part in parts.items()
    }


def _initial_states(
    equations: dict[str, Dynamics], given: dict[str, Any], in_float64: bool
) -> dict[str, Array]:
    """The states of the types with equations, in one dtype."""
    states = {}
    for key, dynamics in equations.items():
        name, value = label("x0", key), given[key]
        if dynamics.field is None:
            states[key] = _no_states(value, name)
            continue
        states[key] = x0 = as_floats(value, name)
        if x0.ndim != 2 or x0.size == 0:
            raise ValueError(f"`{name}` must have shape (modules, states), got {x0.shape}.")
    deciding = [x0 for x0 in states.values() if x0.size] or states.values()
    return cast(states, jnp.float64 if in_float64 else jnp.result_type(*deciding))


def _no_states(value: Any, name: str) -> Array:
    if isinstance(value, list | tuple) and all(each is None for each in value):
        value = [[]] * len(value)
    x0 = None if value is None else as_floats(value, name)
    if x0 is None or x0.ndim != 2 or x0.size or not len(x0):
        raise ValueError(
            f"`{name}` must be `[None] * modules` for modules with `field=None`, got {value!r:.80}."
        )
    return x0


def check_system_and_grid(system: Any, grid: Any) -> None:
    for name, value, kind in (("system", system, System), ("grid", grid, Grid)):
        if not isinstance(value, kind):
            raise TypeError(f"`{name}` must be a twt.{kind.__name__}, got {type(value).__name__}.")
    check_length(grid)
    if isinstance(system.coupling, AbstractWiring):
        system.coupling.check_grid(grid)


def aligned_with(system: System, grid: Grid) -> System:
    """`system` as it is solved on `grid`: a jump that is very near a sample is on it."""
    if not isinstance(system.coupling, AbstractWiring):
        return system
    return replaced(system, coupling=system.coupling.aligned(grid))


def check_problem(system: Any, grid: Any) -> None:
    """Raise unless JAX can trace `system` on `grid`."""
    check_system_and_grid(system, grid)
    if Modules(system).has_boxes:
        raise TypeError(
            "This needs the equation of every module, and the system has a black box. twt.solve "
            "and twt_verify.verify take it as it is."
        )
    check_resolution(grid, Modules(system).dtype)
