import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

from ._arguments import check_count


class Grid(eqx.Module):
    """`steps` equal steps from `t0` to `t1`. A grid is static: each new one compiles."""

    t1: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    t0: float = eqx.field(static=True)

    def __init__(self, t1: float, steps: int, t0: float = 0.0) -> None:
        self.steps = check_count(steps, "steps")
        try:
            self.t0, self.t1 = float(t0), float(t1)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`t0` and `t1` must be concrete numbers, got {t0!r} and {t1!r}. To vary the "
                "horizon under a JAX transformation, scale the field by a parameter."
            ) from error
        if not -math.inf < self.t0 < self.t1 < math.inf:
            raise ValueError(f"`t1` must be finite and later than `t0`, got t0={t0}, t1={t1}.")

    @property
    def dt(self) -> float:
        """The length of a step."""
        return (self.t1 - self.t0) / self.steps

    def ts(self, dtype: DTypeLike = float) -> Float[Array, " steps+1"]:
        """The sample times."""
        # XLA would multiply by 1/steps, which moves a round time off the jump of a forcing term.
        steps = jax.lax.optimization_barrier(jnp.asarray(self.steps, float))
        elapsed = (self.t1 - self.t0) * jnp.arange(self.steps + 1, dtype=float) / steps
        return (self.t0 + elapsed).at[-1].set(self.t1).astype(dtype)
