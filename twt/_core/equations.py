"""Tracing the field, the output and the coupling, so that a mistake is named in their terms."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.arrays import as_real
from .._base.indices import check_indices
from .._model.dynamics import output_of
from .._model.modules import Modules, check_names, label
from .._model.system import System

# Gets a function's name, its closed jaxpr and the arrays that may be traced constants in it.
Visitor = Callable[[str, Any, list[Any]], None]


def check_equations(system: System) -> None:
    """Raise if a function returns the wrong shape or complex numbers, or indexes past an end."""
    trace_equations(system, lambda name, jaxpr, _: check_indices(name, jaxpr))


def trace_equations(system: System, visit: Visitor) -> None:
    """Trace each function for one module. The system's own arrays are not constants in it."""
    time = jax.ShapeDtypeStruct((), Modules(system).dtype)
    eqx.filter_eval_shape(_trace, system, time, visit)


def _trace(system: System, t: Array, visit: Visitor) -> None:
    modules = Modules(system)

    def shape_of(name: str, fn: Callable[..., Any], *arguments: Any) -> Any:
        try:
            jaxpr, shape = jax.make_jaxpr(lambda: fn(*arguments), return_shape=True)()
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
        visit(name, jaxpr, jax.tree.leaves((system, arguments)))
        return shape

    def real_shape_of(name: str, fn: Callable[..., Any], *args: Any) -> tuple[int, ...]:
        return shape_of(name, lambda *xs: as_real(fn(*xs), t.dtype, f"{name}(...)"), *args).shape

    groups, ys, widths = modules.groups, {}, modules.feedthrough_inputs()
    firsts = {key: group.like_one() for key, group in groups.items()}
    for key, (x, params) in firsts.items():
        name, dynamics = f"{label('dynamics', key)}.output", groups[key].dynamics
        u = jnp.zeros(widths[key], t.dtype)
        try:
            shape = real_shape_of(name, output_of, dynamics, t, x, u, params)
        except TypeError as error:
            if "positional argument" in str(error):
                error.add_note(
                    f"`{name}` takes (t, x, params), or (t, x, u, params) with `feedthrough=True`."
                )
            raise
        if len(shape) != 1 or shape == (0,):
            raise ValueError(
                f"`{name}` must return shape (outputs,), got {shape}. For a single output, write "
                "x[:1] and not x[0]."
            )
        check_names(dynamics.outputs, shape[0], key, "outputs")
        ys[key] = jnp.zeros((len(groups[key].x0), *shape), t.dtype)
    couple = functools.partial(modules.couple, ignoring_delays=True)
    for key, us in shape_of("coupling", couple, t, ys).items():
        name, (x, params) = f"{label('dynamics', key)}.field", firsts[key]
        dynamics, u = groups[key].dynamics, jnp.zeros(us.shape[1:], us.dtype)
        check_names(dynamics.inputs, len(u), key, "inputs")
        if dynamics.field is None:
            continue
        if (shape := real_shape_of(name, dynamics.field, t, x, u, params)) != x.shape:
            raise ValueError(
                f"`{name}` must return the shape of a state, {x.shape}, got {shape} for an input "
                f"`u` of shape {u.shape}."
            )
