"""Finding a constant index past the end of an array, which JAX clamps or drops without a word.

JAX's own `jax_check_static_indices` sees neither arrays of indices nor `.at[...]` updates.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .arrays import is_traced
from .jaxprs import unwrapped

Constant = Callable[[], Any]  # evaluated only if it turns out to be an index
Mode = jax.lax.GatherScatterMode


def check_indices(name: str, closed: Any, arguments: Sequence[Constant | None] = ()) -> None:
    """Raise if the closed jaxpr of the function `name` has such an index."""
    jaxpr = unwrapped(closed)
    known = {var: each for var, each in zip(jaxpr.invars, arguments, strict=False) if each}
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False):
        if not is_traced(value):
            known[var] = lambda value=value: value

    def constant(atom: Any) -> Constant | None:
        return (lambda: atom.val) if isinstance(atom, core.Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        inputs = [constant(atom) for atom in equation.invars]
        for axis, indices in _constant_indices(equation, inputs):
            _check_bounds(name, equation.invars[0].aval.shape, axis, indices)
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                check_indices(name, inner, inputs if equation.primitive.name == "jit" else ())
        if all(inputs) and not equation.effects:
            results = functools.cache(functools.partial(_evaluate, equation, tuple(inputs)))
            for n, var in enumerate(equation.outvars):
                known[var] = lambda results=results, n=n: results()[n]


def _evaluate(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    with jax.ensure_compile_time_eval():
        results = equation.primitive.bind(*(each() for each in inputs), **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _constant_indices(equation: Any, inputs: list[Constant | None]) -> Iterator[tuple[int, Any]]:
    """The axes that `equation` indexes with constants, unless it says what is due past an end."""
    kind, params = equation.primitive.name, equation.params
    if kind == "dynamic_slice":
        for axis, (start, size) in enumerate(zip(inputs[1:], params["slice_sizes"], strict=True)):
            if start and size == 1:
                yield axis, start()
    elif kind == "gather" and params["mode"] == Mode.PROMISE_IN_BOUNDS and inputs[1]:
        for n, axis in enumerate(params["dimension_numbers"].start_index_map):
            yield axis, np.asarray(inputs[1]())[..., n]
    # Dropping is the default of an update, and is often meant where there are many indices.
    elif kind.startswith("scatter") and params["mode"] != Mode.CLIP and inputs[1]:
        single = equation.invars[1].aval.ndim == 1
        for n, axis in enumerate(params["dimension_numbers"].scatter_dims_to_operand_dims * single):
            yield axis, np.asarray(inputs[1]())[n]


def _check_bounds(name: str, shape: tuple[int, ...], axis: int, indices: Any) -> None:
    indices, size = np.ravel(indices), shape[axis]
    if (outside := indices[(indices < 0) | (indices >= size)]).size:
        index = int(outside[0] - size * (outside[0] < 0))  # JAX has added `size` to a negative one
        raise IndexError(
            f"`{name}` uses the index {index} on axis {axis} of an array of shape {shape}. "
            "Check it against the number of states, inputs or modules. If the nearest entry is "
            'meant, write `array.at[index].get(mode="clip")`.'
        )
