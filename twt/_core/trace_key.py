"""Keying compiled programs on what the user's functions compute now.

JAX finds a compiled program by the identity of its functions, so a global that they read stays
frozen in it. A hash of their trace, held in `Dynamics`, makes a changed global compile again.
"""

import contextlib
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._base.arrays import is_traced
from .._base.digest import Digest
from .._base.identity import ByIdentity
from .._base.trees import replaced
from .._model.modules import Modules
from .._model.system import System
from .equations import trace_equations
from .sweep import Sweep

# By the id of a living system: the other arguments of its last solve, and its keyed copy.
_last_solve: dict[int, tuple[Any, System]] = {}


def with_trace_key(system: System, first_sweep: Callable[[System], Sweep] | None = None) -> System:
    """A copy of `system` that compiles again if its functions now compute something else.

    `first_sweep` is for operators that hold the user's code too. It is a pytree of their weights.
    """
    modules, digest = Modules(system), Digest()
    members = modules.by_type(system.dynamics)
    if all(member._trace_key for member in members.values()):
        return system
    if not is_built_in((system.dynamics, system.coupling)):
        # A wrong shape gives a new key, and the checks before compiling name its first cause.
        with contextlib.suppress(ValueError):
            trace_equations(system, lambda _, jaxpr, arrays: digest.add_trace(jaxpr, arrays))
    if first_sweep is not None:

        def trace_operators(system: System, first_sweep: Any) -> None:
            sweep = first_sweep(system)
            jaxpr = jax.make_jaxpr(lambda: sweep(sweep.held_guess()))()
            digest.add_trace(jaxpr, jax.tree.leaves(sweep))

        eqx.filter_eval_shape(trace_operators, system, first_sweep)
    keyed = {key: replaced(member, _trace_key=digest.text()) for key, member in members.items()}
    return replaced(system, dynamics=modules.as_given(keyed))


def once_per_system(system: System, arguments: PyTree, make: Callable[[], System]) -> System:
    """`make()`, or what it gave for this very `system` and the same static `arguments`.

    Tracing takes about as long as a small solve. Other arguments would compile, and so must trace.
    """
    leaves, structure = jax.tree.flatten(arguments)
    static = structure, [leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves]
    if (last := _last_solve.get(id(system))) and last[0] == static:
        return last[1]
    keyed = make()
    if keyed is not system and not any(map(is_traced, jax.tree.leaves(system))):
        if last is None:
            weakref.finalize(system, _last_solve.pop, id(system), None)
        _last_solve[id(system)] = static, keyed
    return keyed


def is_built_in(tree: PyTree) -> bool:
    """Whether all code in `tree` is twt's own, which reads nothing that a user changes."""

    def is_foreign(node: Any) -> bool:
        if isinstance(node, ByIdentity):
            return True
        owner = node if inspect.isfunction(node) else type(node)
        return callable(node) and not str(owner.__module__).startswith("twt.")

    return not any(map(is_foreign, jax.tree.leaves(tree, is_leaf=is_foreign)))
