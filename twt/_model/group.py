"""Evaluating all modules of one type at once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.precision import full_precision
from .._base.trees import without_derivatives
from .dynamics import Dynamics, output_of
from .parameters import is_per_module, is_shared, unwrap


class ModuleGroup(eqx.Module):
    """All modules of one type."""

    dynamics: Dynamics
    x0: Float[Array, "modules states"]
    params: PyTree

    @full_precision
    def map(self, fn: Callable[..., Any], *args: PyTree, axis: int = 0) -> Any:
        """Evaluate `fn(x0, params, *args)` for each module. `args` have modules along `axis`."""
        own, common = eqx.partition(self.params, is_per_module, is_leaf=is_shared)

        def one(x0: Array, own: PyTree, *args: PyTree) -> Any:
            return fn(x0, unwrap(eqx.combine(own, common, is_leaf=is_shared)), *args)

        return jax.vmap(one, (0, 0, *[axis] * len(args)))(self.x0, own, *args)

    def at(self, x: Float[Array, "modules states"]) -> "ModuleGroup":
        """The same modules in the states `x`."""
        return ModuleGroup(dynamics=self.dynamics, x0=x, params=self.params)

    def take(self, modules: int | np.ndarray) -> "ModuleGroup":
        """The group of the chosen modules, which may repeat."""
        params = jax.tree.map(
            lambda p: p[modules] if is_per_module(p) else p, self.params, is_leaf=is_shared
        )
        return ModuleGroup(dynamics=self.dynamics, x0=self.x0[modules], params=params)

    def like_one(self) -> tuple[Float[Array, " states"], PyTree]:
        """A state and parameters to trace the field with. A slice of sharded ones may not exist."""

        def blank(array: Any) -> Array:
            return jnp.zeros(array.shape[1:], array.dtype)

        params = jax.tree.map(
            lambda p: blank(p) if is_per_module(p) else p, self.params, is_leaf=is_shared
        )
        return blank(self.x0), unwrap(params)

    def params_of(self, modules: int | np.ndarray) -> PyTree:
        """The parameters as the field sees them, on the host, with the axes of `modules` first."""

        def broadcast(leaf: Any) -> Any:
            shape = (*np.shape(modules), *np.shape(leaf))
            return np.broadcast_to(leaf, shape) if eqx.is_array(leaf) else leaf

        def select(node: Any) -> Any:
            return (
                np.asarray(node)[modules]
                if is_per_module(node)
                else jax.tree.map(broadcast, unwrap(node))
            )

        return jax.tree.map(select, self.params, is_leaf=is_shared)

    def outputs(self, t: Array, us: Array | None = None) -> Float[Array, "modules outputs"]:
        """`us` is needed only with feedthrough."""
        return self.map(
            lambda x, p, u: jnp.asarray(output_of(self.dynamics, t, x, u, p), x.dtype), us
        )

    def first_guess(self, t: Array, inputs: int) -> Float[Array, "modules outputs"]:
        """The outputs, or with feedthrough those for zero inputs."""
        if not self.dynamics.feedthrough:
            return self.outputs(t)
        ys = without_derivatives(self).outputs(t, jnp.zeros((len(self.x0), inputs), self.x0.dtype))
        return jnp.where(jnp.isfinite(ys), jax.lax.stop_gradient(ys), 0)

    def rates(self, t: Array, us: Array) -> Float[Array, "modules states"]:
        if self.dynamics.field is None:
            return self.x0
        return self.map(lambda x, p, u: jnp.asarray(self.dynamics.field(t, x, u, p), x.dtype), us)
