"""A trace with its constants. JAX 0.10 wraps the equations, and 0.12 holds both in one object."""

from collections.abc import Callable
from typing import Any

from jax.extend import core


def unwrapped(trace: Any) -> Any:
    """The part of `trace` that has the variables and the equations."""
    return trace if isinstance(trace, core.Jaxpr) else trace.jaxpr


def rewritten(trace: Any, rewrite: Callable[[Any], Any]) -> Any:
    """`trace` with the same constants, and `rewrite` applied to that part."""
    changed = rewrite(unwrapped(trace))
    return changed if isinstance(trace, core.Jaxpr) else trace.replace(jaxpr=changed)
