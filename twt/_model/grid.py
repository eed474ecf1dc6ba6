import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

from .._base.arguments import check_count
from .._base.arrays import refuse_complex, refuse_units
from .._base.limits import check_steps

# The gap between neighbouring floating-point times, as a share of a step, that is accepted.
_COARSEST = 0.5  # beyond it, samples coincide
_COARSEST_IF_SHIFTED = 0.05  # where a late start is the cause, which costs nothing to remove


class Grid(eqx.Module):
    """The evenly spaced times at which modules exchange values.

    A JAX solve is compiled again for each new grid.

    Attributes:
        t1: The end time.
        steps: The number of steps, which is one fewer than the number of samples.
        t0: The start time.

    Examples:
        >>> twt.Grid(t1=1.0, steps=4).ts().tolist()
        [0.0, 0.25, 0.5, 0.75, 1.0]
    """

    t1: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    t0: float = eqx.field(static=True)

    def __init__(self, t1: float, steps: int, t0: float = 0.0) -> None:
        self.steps = check_count(steps, "steps")
        for name, time in (("t0", t0), ("t1", t1)):
            refuse_units(time, name)
            refuse_complex(time, name)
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
        """The `steps + 1` sample times, as an array of `dtype`."""
        check_length(self)
        # XLA would multiply by 1/steps, which moves a round time off the jump of a forcing term.
        steps = jax.lax.optimization_barrier(jnp.asarray(self.steps, float))
        elapsed = (self.t1 - self.t0) * jnp.arange(self.steps + 1, dtype=float) / steps
        return (self.t0 + elapsed).at[-1].set(self.t1).astype(dtype)


def check_length(grid: Grid) -> None:
    remedy = "Use longer steps, or solve in parts and start each from the `x1` of the one before."
    check_steps(grid.steps, "The grid has", remedy)


def check_resolution(
    grid: Grid, dtype: DTypeLike, alternative: str = ", or solve in float64"
) -> None:
    """Raise if the sample times cannot be told apart in `dtype`."""
    limits, latest = jnp.finfo(dtype), max(abs(grid.t0), abs(grid.t1))
    gap = max(math.ldexp(float(limits.eps), math.frexp(latest)[1] - 1), float(limits.tiny))
    shifted = latest > 2 * (grid.t1 - grid.t0)
    if latest > float(limits.max):
        gap = math.inf
    if gap > (_COARSEST_IF_SHIFTED if shifted else _COARSEST) * grid.dt:
        remedy = (
            "Start at t0=0 and add the offset to `ts` afterwards"
            if shifted
            else "Use fewer steps or another unit of time"
        )
        wider = "" if limits.bits >= 64 else alternative
        raise ValueError(
            f"The precision of {limits.dtype.name} is too low for this grid: between `t0` = "
            f"{grid.t0:.10g} and `t1` = {grid.t1:.10g} it holds times {gap:.3g} apart, and a step "
            f"is {grid.dt:.3g}. {remedy}{wider}."
        )
