from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import refuse_complex
from .._base.host_call import call_on_host
from .._base.identity import hashable
from .._core.operators.base import AbstractOperator
from .._core.solvers.linear import NoDerivativeError
from .._model.conventions import check_convention
from .._model.dynamics import Dynamics, output_of


class Callback(AbstractOperator):
    """Integrates a `Dynamics` with NumPy code, so that `verify` can compare the two.

    For a simulator without an equation in JAX, use `BlackBox`. A callback has no derivatives:
    `Newton` works on finite differences, and `jax.grad` raises.

    JAX calls `fn`, possibly on another thread than the one that called `solve`, and from several
    threads at once. Guard a simulator that is not thread-safe with a lock, and keep nothing in
    thread-local storage.

    Args:
        fn: `fn(ts, x0, us, params) -> (ys, x1)` simulates one module over one window.
        convention: How `fn` interpolates its input between samples, as for `BlackBox`.
        order: Its order of convergence, if that is lower than the convention's.

    Examples:
        ```py
        operator = twt.Callback(integrate_with_scipy, "linear")  # see examples/scipy_operator.py
        ```
    """

    fn: Callable[..., Any]
    convention: str = eqx.field(static=True)
    order: int | None = eqx.field(static=True)

    def __init__(
        self, fn: Callable[..., Any], convention: str, *, order: int | None = None
    ) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must be a function (ts, x0, us, params), got {fn!r:.80}.")
        self.fn, self.convention, self.order = hashable(fn), check_convention(convention), order

    def __call__(
        self,
        dynamics: Dynamics,
        ts: Float[Array, " points"],
        x0: Float[Array, " states"],
        us: Float[Array, "points inputs"],
        params: PyTree,
    ) -> tuple[Float[Array, "points outputs"], Float[Array, " states"]]:
        output = jax.eval_shape(lambda: jnp.asarray(output_of(dynamics, ts[0], x0, us[0], params)))
        shapes, dtype = ((len(us), *output.shape), x0.shape), x0.dtype
        arrays, others = eqx.partition((ts, x0, us, params), eqx.is_array)

        def on_host(arrays: PyTree) -> tuple[np.ndarray, ...]:
            if not all(np.isfinite(leaf).all() for leaf in arrays[:3]):
                return tuple(np.full(shape, np.nan, dtype) for shape in shapes)  # `fn` might hang
            answer = self.fn(*eqx.combine(arrays, others))
            came = tuple(map(np.shape, answer)) if isinstance(answer, tuple | list) else answer
            if not isinstance(came, tuple) or came != shapes:
                raise ValueError(
                    f"A Callback's `fn` must return (ys, x1) of shapes {shapes}, got {came!r:.80}."
                )
            refuse_complex(answer, "fn(...)")
            return tuple(np.asarray(part, dtype) for part in answer)

        @jax.custom_jvp
        def call(arrays: PyTree) -> Any:
            structure = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
            return call_on_host(on_host, structure, arrays)

        @call.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            raise NoDerivativeError(
                "A twt.Callback has no derivatives. Use finite differences of the solve, or write "
                "the operator in JAX."
            )

        return call(arrays)
