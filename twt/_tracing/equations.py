"""Tracing the field, the output and the coupling, so that a mistake is named in their terms."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import as_real
from .._modules import Modules, label
from .._system import System
from .indices import check_indices

Visitor = Callable[[str, Any], None]  # gets a function's name and its closed jaxpr


def check_equations(system: System) -> None:
    """Raise if a function returns the wrong shape or complex numbers, or indexes past an end."""
    trace_equations(system, check_indices)


def trace_equations(system: System, visit: Visitor) -> None:
    """Trace each function for one module. The system's own arrays are not constants in it."""
    time = jax.ShapeDtypeStruct((), Modules(system).dtype)
    eqx.filter_eval_shape(_trace, system, time, visit)


def _trace(system: System, t: Array, visit: Visitor) -> None:
    modules = Modules(system)

    def shape_of(name: str, fn: Callable[..., Any], *args: Any) -> Any:
        try:
            jaxpr, shape = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
        except (
            jax.errors.ConcretizationTypeError,
            jax.errors.TracerIntegerConversionError,
        ) as error:
            error.add_note(
                f"`{name}` uses a traced value as a Python one. The time, states, inputs and all "
                "parameters but a single `bool` are traced: choose with jnp.where, and let the "
                "function close over a size."
            )
            raise
        visit(name, jaxpr)
        return shape

    def real_shape_of(name: str, fn: Callable[..., Any], *args: Any) -> tuple[int, ...]:
        return shape_of(name, lambda: as_real(fn(*args), t.dtype, f"{name}(...)")).shape

    groups, ys = modules.groups, {}
    firsts = {key: group.first() for key, group in groups.items()}
    for key, (x, params) in firsts.items():
        name = f"{label('dynamics', key)}.output"
        shape = real_shape_of(name, groups[key].dynamics.output, t, x, params)
        if len(shape) != 1 or shape == (0,):
            raise ValueError(
                f"`{name}` must return shape (outputs,), got {shape}. For a single output, write "
                "x[:1] and not x[0]."
            )
        ys[key] = jnp.zeros((len(groups[key].x0), *shape), t.dtype)
    for key, us in shape_of("coupling", modules.couple, t, ys).items():
        name, (x, params) = f"{label('dynamics', key)}.field", firsts[key]
        u = jnp.zeros(us.shape[1:], us.dtype)
        if (shape := real_shape_of(name, groups[key].dynamics.field, t, x, u, params)) != x.shape:
            raise ValueError(
                f"`{name}` must return the shape of a state, {x.shape}, got {shape} for an input "
                f"`u` of shape {u.shape}."
            )
