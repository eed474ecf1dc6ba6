"""The equations of one module type."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, PyTree

from .._base.identity import hashable
from .._base.own_copy import own_copy
from .ports import port_names


def _whole_state(t: Array, x: Array, params: PyTree) -> Array:
    return x


class Dynamics(eqx.Module):
    """One module: `x' = field(t, x, u, params)` and `y = output(t, x, params)`.

    Args:
        field: The rate of the state, or `None` for a module without one, such as a gain or a
            valve. `x`, `u` and `y` are vectors.
        output: The default is the whole state.
        inputs: The names of the entries of `u`, for `twt.connect`.
        outputs: The names of the entries of `y`, for `twt.connect` and `solution["name.port"]`.
        feedthrough: Whether the output depends on the input at the same instant. It is then
            `output(t, x, u, params)`.

    Examples:
        >>> def spring(t, x, u, p):
        ...     return jnp.stack([x[1], u[0] - p["k"] * x[0]])
        >>> mass = twt.Dynamics(spring, lambda t, x, p: x[:1], inputs=["force"], outputs=["x"])
        >>> mass.outputs
        ('x',)
    """

    field: Any
    output: Callable[..., Any]
    inputs: tuple[str, ...] | None = eqx.field(static=True)
    outputs: tuple[str, ...] | None = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)
    # Set by `with_trace_key`, on a copy. Being static, it is part of every compilation's key.
    _trace_key: str | None = eqx.field(default=None, static=True, init=False, repr=False)

    def __init__(
        self,
        field: Callable[..., Any] | None,
        output: Callable[..., Any] | None = None,
        *,
        inputs: Any = None,
        outputs: Any = None,
        feedthrough: bool = False,
    ) -> None:
        for name, fn in (("field", field), ("output", output)):
            if fn is not None and not callable(fn):
                raise TypeError(f"`{name}` must be a function, got {fn!r:.80}.")
        if output is None and (field is None or feedthrough):
            raise TypeError(
                "With `field=None` or `feedthrough=True`, `output` must be a function. With "
                "feedthrough it is `output(t, x, u, params)`."
            )
        self.field = hashable(own_copy(field))
        self.output = _whole_state if output is None else hashable(own_copy(output))
        self.inputs = None if inputs is None else port_names(inputs, "inputs")
        self.outputs = None if outputs is None else port_names(outputs, "outputs")
        self.feedthrough = bool(feedthrough)


def output_of(dynamics: Dynamics, t: Array, x: Array, u: Any, params: PyTree) -> Any:
    """The output in either signature. `u` is read only with feedthrough."""
    if dynamics.feedthrough:
        return dynamics.output(t, x, u, params)
    return dynamics.output(t, x, params)
