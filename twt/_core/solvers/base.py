"""What a solver provides to the loop."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, PyTree

from ..._base.arguments import check_count, check_tolerance

Map = Callable[[PyTree], PyTree]


def default_rtol(dtype: DTypeLike) -> float:
    """Some digits short of the dtype's, which leaves room for round-off to be amplified."""
    return 1e-10 if dtype == jnp.float64 else max(1e-5, 10 * float(jnp.finfo(dtype).eps))


class Proposal(NamedTuple):
    """The next point to evaluate, and the work that went into it."""

    x: PyTree
    state: Any
    iterations: Array | int = 1
    sweeps: Array | int = 0


class AbstractSolver(eqx.Module):
    """Finds `x = fn(x)`, to `‖x − fn(x)‖₂ ≤ atol + rtol max(‖x‖₂, ‖fn(x)‖₂)` in every channel."""

    rtol: eqx.AbstractVar[float | None]
    atol: eqx.AbstractVar[float]
    max_steps: eqx.AbstractVar[int]
    # Whether it converges from anywhere near a fixed point, so that a better guess always helps.
    is_locally_convergent: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.rtol is not None:
            check_tolerance(self.rtol, "rtol")
        check_tolerance(self.atol, "atol")
        check_count(self.max_steps, "max_steps", minimum=0)

    @abc.abstractmethod
    def init(self, x: PyTree) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, fn: Map, x: PyTree, fx: PyTree, state: Any) -> Proposal:
        """Propose the next point, given the last one `x` and `fx = fn(x)`."""

    def can_retreat(self, state: Any) -> Array | bool:
        """Whether the next step can recover from a proposal at which `fn` is not finite."""
        return False

    def rtol_for(self, x: PyTree) -> float:
        if self.rtol is not None:
            return self.rtol
        return default_rtol(jnp.result_type(*jax.tree.leaves(x)))


def check_solver(solver: Any, default: AbstractSolver) -> AbstractSolver:
    if not isinstance(solver, AbstractSolver | None):
        raise TypeError(f"`solver` must be a solver such as twt.Picard(), got {solver!r:.80}.")
    return default if solver is None else solver
