"""Passing scalars straight through the small vectors that a user's function packs them into.

The reverse of `x[0]` pads with zeros, which XLA does not cancel against the `stack` that made `x`.
A reverse Runge–Kutta step then takes dozens of kernels, where a few would do.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from ..._base.jaxprs import rewritten


def bypassing_vectors(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, where reading an entry of a vector that was built from scalars gives that scalar."""

    def bypassed(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        results = core.jaxpr_as_fun(rewritten(closed, _bypass))(*jax.tree.leaves(args))
        return jax.tree.structure(shapes).unflatten(results)

    return bypassed


def _bypass(jaxpr: Any) -> Any:
    entries: dict[Any, list[Any]] = {}  # of the vectors that are known scalar by scalar
    same: dict[Any, Any] = {}

    def renamed(atoms: Any) -> list[Any]:
        return [a if isinstance(a, core.Literal) else same.get(a, a) for a in atoms]

    def entries_of(atom: Any) -> list[Any] | None:
        if atom.aval.shape == ():
            return [atom]
        return None if isinstance(atom, core.Literal) else entries.get(atom)

    equations = list(jaxpr.eqns)
    for n, equation in enumerate(equations):
        equations[n] = equation = equation.replace(invars=renamed(equation.invars))
        kind, params, results = equation.primitive.name, equation.params, equation.outvars
        if kind not in ("stack", "concatenate", "broadcast_in_dim", "slice", "squeeze", "unstack"):
            continue
        parts = [entries_of(atom) for atom in equation.invars]
        if None in parts:
            continue
        scalars = [scalar for part in parts for scalar in part or ()]
        if kind == "slice" and equation.invars[0].aval.ndim == 1:
            (start,), (stop,) = params["start_indices"], params["limit_indices"]
            scalars = scalars[start : stop : (params["strides"] or (1,))[0]]
        if kind in ("squeeze", "unstack"):
            same |= {r: s for r, s in zip(results, scalars, strict=True) if r.aval == s.aval}
        elif results[0].aval.shape == (len(scalars),):
            entries[results[0]] = scalars
    return jaxpr.replace(eqns=equations, outvars=renamed(jaxpr.outvars))
