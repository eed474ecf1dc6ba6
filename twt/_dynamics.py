"""The equations of one module type."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, PyTree

from ._identity import hashable


def _whole_state(t: Array, x: Array, params: PyTree) -> Array:
    return x


class Dynamics(eqx.Module):
    """One module: `x' = field(t, x, u, params)` and `y = output(t, x, params)`.

    `x`, `u` and `y` are vectors. The output defaults to the whole state.
    """

    field: Callable[..., Any]
    output: Callable[..., Any]
    # Set by `with_trace_key`, on a copy. Being static, it is part of every compilation's key.
    _trace_key: str | None = eqx.field(default=None, static=True, init=False, repr=False)

    def __init__(self, field: Callable[..., Any], output: Callable[..., Any] | None = None) -> None:
        self.field = hashable(field)
        self.output = _whole_state if output is None else hashable(output)
        for name, fn in (("field", field), ("output", _whole_state if output is None else output)):
            if not callable(fn):
                raise TypeError(f"`{name}` must be a function, got {fn!r:.80}.")
