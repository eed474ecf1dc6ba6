import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from ..._base.arguments import check_count
from ..._model.conventions import check_convention
from ..._model.dynamics import Dynamics
from ..._model.grid import Grid
from ..basis import AbstractBasis, Samples


class AbstractOperator(eqx.Module):
    """Maps one module's input waveform to its output waveform, over one window.

    A subclass writes `__call__` and declares, as plain class attributes:

    - `convention`: the input that a step from `ts[n]` to `ts[n + 1]` sees. `"start"` holds
      `us[n]`, `"end"` holds `us[n + 1]`, `"nearest"` holds each for half of the step, and
      `"linear"` and `"cubic"` interpolate. Required.
    - `order`: its order of convergence, if lower than its convention's (1, 1, 2, 2 and 4).
    - `learned`: true if it only approximates the dynamics.
    - `coverage`: a `twt.learn.Coverage`, the inputs that it was trained on.
    - `window`: the one number of steps at which it works.
    - `basis`: what `us` and `ys` are expressed in, `twt.Samples()` by default.

    Examples:
        >>> class Integrator(twt.AbstractOperator):  # of x' = u
        ...     convention = "start"
        ...
        ...     def __call__(self, dynamics, ts, x0, us, params):
        ...         xs = x0 + jnp.cumsum(jnp.diff(ts)[:, None] * us[:-1], axis=0)
        ...         return jnp.vstack([x0, xs]), xs[-1]

        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> print(f"{twt.solve(system, twt.Grid(1.0, 2), Integrator()).x1[0, 0]:.2f}")
        0.25
    """

    # Not annotated, so that they are no dataclass fields and a subclass is free to add its own.
    if TYPE_CHECKING:
        convention: Any = eqx.field(init=False)
        order: Any = eqx.field(init=False)
        learned: Any = eqx.field(init=False)
        coverage: Any = eqx.field(init=False)
        window: Any = eqx.field(init=False)
        basis: Any = eqx.field(init=False)
    else:
        order = None
        learned = False
        coverage = None
        window = None
        basis = Samples()

    @abc.abstractmethod
    def __call__(
        self,
        dynamics: Dynamics,
        ts: Float[Array, " points"],
        x0: Float[Array, " states"],
        us: Float[Array, "size inputs"],
        params: PyTree,
    ) -> tuple[Float[Array, "size outputs"], Float[Array, " states"] | None]:
        """Simulate one module over one window.

        Args:
            dynamics: The module's equations.
            ts: The window's sample times.
            x0: The state at `ts[0]`.
            us: The inputs, with a row for each sample, or for each coefficient of `basis`.
            params: The module's parameters.

        Returns:
            The outputs, with the same rows as `us`, and the state at `ts[-1]`. An operator that
            does not predict the state returns `None` for it, and then serves for a single window.
        """

    def check_grid(self, grid: Grid) -> None:
        """Raise if this operator was not made for `grid`. Called before anything compiles."""


def check_operator(operator: Any, name: str) -> None:
    if not isinstance(operator, AbstractOperator):
        raise TypeError(
            f"`{name}` must be an instance of twt.AbstractOperator, such as twt.RK4(), got "
            f"{operator!r:.80}."
        )
    check_convention(getattr(operator, "convention", None), f"{name}.convention")
    for declaration in ("order", "window"):
        if getattr(operator, declaration) is not None:
            check_count(getattr(operator, declaration), f"{name}.{declaration}")
    if not isinstance(operator.basis, AbstractBasis):
        raise TypeError(
            f"`{name}.basis` must be twt.Samples() or twt.Chebyshev(n), got {operator.basis!r:.80}."
        )
