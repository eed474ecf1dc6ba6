"""The linear solves of an implicit step on a system too large for a dense Jacobian."""

import functools
import types
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree

import twt

_INNER = twt.GMRES(rtol=1e-8, restart=50, max_steps=200)  # if it fails, the step is shortened


class BlockGMRES(lx.AbstractLinearSolver):
    """GMRES on arrays of shape `(modules, states)`, preconditioned by each module's own block."""

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Any:
        zeros, structure = jax.tree.flatten(jax.tree.map(jnp.zeros_like, operator.in_structure()))

        def blocks(kind: int) -> Array:
            # One product moves a state of every module of a type, so that a block also holds the
            # row sum of the coupling. That is zero for a diffusive one.
            def column(unit: Array) -> Array:
                moved = [leaf + unit if n == kind else leaf for n, leaf in enumerate(zeros)]
                return jax.tree.leaves(operator.mv(structure.unflatten(moved)))[kind]

            return jax.vmap(column, out_axes=2)(jnp.eye(zeros[kind].shape[1]))

        inverses = structure.unflatten(jnp.linalg.inv(blocks(n)) for n in range(len(zeros)))
        return operator, inverses

    def compute(self, state: Any, vector: PyTree, options: dict[str, Any]) -> Any:
        operator, inverses = state

        def precondition(v: PyTree) -> PyTree:
            return jax.tree.map(functools.partial(jnp.einsum, "mij,mj->mi"), inverses, v)

        preconditioned = types.SimpleNamespace(mv=lambda v: precondition(operator.mv(v)))
        return _INNER.compute(preconditioned, precondition(vector), {})

    def transpose(self, state: Any, options: dict[str, Any]) -> Any:
        raise NotImplementedError("The reference is not differentiated.")

    def conj(self, state: Any, options: dict[str, Any]) -> Any:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
