"""A coupled system: modules, initial states, parameters and coupling."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._arrays import as_floats, cast
from ._dynamics import Dynamics
from ._grid import Grid, check_resolution
from ._identity import hashable
from ._modules import Modules, label
from ._parameters import as_params


class System(eqx.Module):
    """Modules and the coupling between them.

    Args:
        dynamics: A `Dynamics`, or a dict of them for several module types.
        x0: Initial states, `(modules, states)`. A solve runs in their dtype.
        params: Any pytree. Scalars and `Shared` arrays are common to all modules; every other
            array, or pandas Series, has a leading axis of modules. A `bool` may be used in `if`.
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
        self.dynamics, self.coupling = dynamics, hashable(coupling)
        if isinstance(dynamics, dict) and dynamics and params is None:
            params = dict.fromkeys(dynamics)
        states, values = Modules(self).by_type(x0, "x0"), Modules(self).by_type(params, "params")
        for key, member in Modules(self).by_type(dynamics, "dynamics").items():
            if not isinstance(member, Dynamics):
                raise TypeError(
                    f"`{label('dynamics', key)}` must be a twt.Dynamics, got {member!r:.80}."
                )
            states[key] = _initial_states(states[key], label("x0", key))
            values[key] = as_params(values[key], len(states[key]), label("params", key))
        self.x0 = Modules(self).as_given(cast(states, jnp.result_type(*states.values())))
        self.params = Modules(self).as_given(values)


def _initial_states(value: Any, name: str) -> Array:
    x0 = as_floats(value, name)
    if x0.ndim != 2 or x0.size == 0:
        raise ValueError(f"`{name}` must have shape (modules, states), got {x0.shape}.")
    return x0


def check_problem(system: Any, grid: Any) -> None:
    for name, value, kind in (("system", system, System), ("grid", grid, Grid)):
        if not isinstance(value, kind):
            raise TypeError(f"`{name}` must be a twt.{kind.__name__}, got {type(value).__name__}.")
    check_resolution(grid, Modules(system).dtype)
