"""Arrays on a mesh with explicit axes, as `jax.make_mesh` makes it.

There, each operation must be told how its result is sharded. The solve leaves that to the compiler.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from .._model.solution import Solution


def _explicit_mesh(tree: PyTree) -> Any:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_auto_axes(
    fn: Callable[..., tuple[Solution, int]], *args: Any, x0: PyTree
) -> tuple[Solution, int]:
    """`fn(*args)` on automatic axes. The solution's modules are sharded as those of `x0` are."""
    if (mesh := _explicit_mesh(args)) is None:
        return fn(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)

    def run(arrays: PyTree) -> Any:
        solution, steps = fn(*eqx.combine(arrays, rest))
        others = dataclasses.replace(solution, ys=None, x1=None), eqxi.Static(steps)
        return solution.ys, solution.x1, others

    like_x0 = jax.tree.map(lambda x: PartitionSpec(*jax.typeof(x).sharding.spec[:1]), x0)
    automatic: Any = jax.sharding.auto_axes(run, out_sharding=(like_x0, like_x0, PartitionSpec()))
    with jax.sharding.use_abstract_mesh(mesh):
        ys, x1, (solution, steps) = automatic(arrays)
    return dataclasses.replace(solution, ys=ys, x1=x1), steps.value


def without_explicit_axes(tree: PyTree) -> PyTree:
    """`tree`, with any arrays on such a mesh gathered on the default device."""
    if _explicit_mesh(tree) is None:
        return tree
    return jax.tree.map(
        lambda a: jnp.asarray(np.asarray(a)) if isinstance(a, jax.Array) else a, tree
    )
