import os
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import is_traced
from .._base.printable import printable
from .._base.suggestion import suggestion
from .._tables.write import write_csv
from .plot import draw
from .ports import port_names

WAYS_TO_CONVERGE = "Use a shorter `window`, a smaller step or twt.Newton()."
SHORTER_WINDOW = " or a shorter `window`"
_MOST_NAMED = 6  # outputs, when a solution is printed


class RESULTS(eqxi.Enumeration):
    """How a solve ended. `RESULTS[result]` is a message that names the cause and the remedy."""

    successful = ""
    max_steps_reached = (
        f"The solver ran out of steps before the residual met the tolerance. {WAYS_TO_CONVERGE} "
        "Or raise `max_steps` (for an unrolled adjoint, `depth`). twt.spectrum shows whether "
        "Picard can converge at all."
    )
    diverged = (
        f"The iteration diverged: the sweep does not contract here. {WAYS_TO_CONVERGE} For a "
        'coupling that is faster than the step, use twt.RK4("end") with twt.Newton().'
    )
    stalled = (
        "The residual stalled above the tolerance, at the round-off of the dtype or of the "
        f"operator. Raise `rtol`, use float64{SHORTER_WINDOW}, or set `atol` for an output "
        "that is only round-off."
    )
    nonfinite = (
        "The waveforms hold NaN or infinity. Either the solution blows up, or the step is too long "
        "for the dynamics (use more steps or `substeps`), or the `window` is too long, or the "
        "field, the coupling or the operator yields NaN."
    )
    unstable = (
        "The step is too long to resolve the coupling or a module, so the result is an artefact of "
        "the scheme, and may be wrong from the first window on. Use more steps. Otherwise, for a "
        'stiff coupling use twt.RK4("end") with solver=twt.Newton(), and for a stiff module '
        "`substeps` or twt.Diffrax(diffrax.Kvaerno5())."
    )
    integrator_failed = (
        'diffrax gave up between two samples: "The maximum number of solver steps was reached." '
        "Raise `max_steps` of twt.Diffrax, loosen its `rtol` or `atol`, use more samples, or for a "
        "stiff module take an implicit solver such as diffrax.Kvaerno5(). If none of that helps, "
        "the solution blows up or leaves the domain of the field."
    )
    algebraic_loop = (
        "No solution was found for an algebraic loop: modules with feedthrough feed each other, "
        "and their outputs do not agree even at one instant. Check the signs and gains around the "
        "loop, or give one of its modules a state. If there is a solution, start nearer to it "
        "with `guess`, or with a black box's `y0`."
    )
    inaccurate = (
        "The `tolerance` cannot be met. A module's own step, its noise, a switch that chatters or "
        "chaos stands in the way. With throw=True, the error names the output and the remedy."
    )


class Solution(eqx.Module):
    """What `solve` and `integrate` return. `solution["name.port"]` gives one output.

    It prints as a few sentences: whether it succeeded or why not, its outputs, work and error.

    Attributes:
        ts: The sample times.
        ys: The outputs, `(modules, samples, outputs)`; a dict for several module types.
        x1: The final states, or `None` where the operator does not predict them.
        result: A member of `RESULTS`.
        residual: `‖X − F(X)‖₂ / max(‖X‖₂, ‖F(X)‖₂)` at the returned point, the worst over
            windows, module types and output channels.
        stats: `"iterations"` and `"sweeps"` (evaluations of `F` plus Jacobian products), summed
            over windows, and `"failed_window"`, the first that failed or -1. With black boxes
            also `"runs"`, the calls of their `run`, `"windows"`, and the windows `"rejected"`.
        history: With `solve(..., history=True)`, the residual after each iteration, as
            `(windows, max_steps + 1)` padded with NaN.
        error: With a `tolerance`, the estimated error of the worst output.
        work: With black boxes or a `tolerance`, the `"runs"` and simulated `"steps"` of each
            module, by its name, or else its number. A named type counts all its modules.

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> print(twt.solve(system, twt.Grid(1.0, 20)))  # doctest: +ELLIPSIS
        Solved from t = 0 to 1, at 21 samples.
        Outputs: y[0] (2 modules).
        Residual ..., after ... iterations.
        The error is not known: `twt verify` measures it.
    """

    ts: Float[Array, " samples"]
    ys: Any
    x1: Any
    result: RESULTS
    residual: Float[Array, ""]
    stats: dict[str, Int[Array, ""]]
    history: Float[Array, "windows iterations"] | None = None
    error: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    work: dict[Any, dict[str, int]] | None = eqx.field(default=None, kw_only=True)
    _output_names: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(
        default=(), static=True, repr=False, kw_only=True
    )

    __iter__ = None  # which `__getitem__` would otherwise stand in for

    @property
    def successful(self) -> Bool[Array, ""]:
        """Whether every window met the tolerance."""
        code = self.result._value
        if isinstance(code, np.ndarray):  # Equinox would start JAX to compare it
            return code == RESULTS.successful._value
        return self.result == RESULTS.successful

    def __getitem__(self, name: str) -> Any:
        """The output `"name.port"`, as `(samples,)`, or `(modules, samples)` if there are several.

        With one module type the name is just `"port"`. Unnamed outputs are `y[0]`, `y[1]`, …
        """
        values = self._outputs(name)[name]
        return values[..., 0, :] if values.shape[-2] == 1 else values

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table with the column `time`, and a column for each output of each module.

        Args:
            path: The file to write or replace.
        """
        write_csv(path, self.ts, self._outputs())

    def plot(self, *names: str) -> Any:
        """Plot outputs against time, with a panel for each output and a line for each module.

        Args:
            *names: The outputs to plot, such as `"tank.level"`. The default is the first twelve.

        Returns:
            The Matplotlib figure.

        Raises:
            KeyError: No output has such a name.
        """
        return draw(self.ts, self._outputs(*names))

    def __repr__(self) -> str:
        leaves = self.ts, self.residual, self.result._value, *jax.tree.leaves(self.ys)
        if not all(map(_holds_numbers, leaves)):
            return super().__repr__()
        failed = np.asarray(self.result._value) != RESULTS.successful._value
        names = [
            printable(name) + f" ({ys.shape[-3]:,} modules)" * (ys.shape[-3] > 1)
            for name, (ys, _) in self._places().items()
        ]
        more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        outputs = f"Outputs: {', '.join(names[:_MOST_NAMED])}{more}."
        if failed.ndim:
            return f"A batch of {failed.size:,} solutions, {failed.sum():,} failed.\n{outputs}"
        ts = np.asarray(self.ts)
        span = f"from t = {ts[0]:g} to {ts[-1]:g}, at {len(ts):,} samples" if len(ts) else "nothing"
        if failed:
            return f"Failed {span}.\n{outputs}\n{RESULTS[self.result]}"
        counts = [f"{int(self.stats[n]):,} {n}" for n in ("iterations", "runs") if n in self.stats]
        work = f"Residual {float(self.residual):.2g}, after {' and '.join(counts)}."
        error = "The error is not known: `twt verify` measures it."
        if self.error is not None:
            error = f"Estimated error: {float(self.error):.2g}."
        return f"Solved {span}.\n{outputs}\n{work}\n{error}"

    def _places(self) -> dict[str, tuple[Any, int]]:
        """The array that holds each output, and its channel there."""
        places, named = {}, dict(self._output_names)
        for key, ys in self.ys.items() if isinstance(self.ys, dict) else [("", self.ys)]:
            for n, port in enumerate(named.get(key) or port_names(ys.shape[-1], "outputs")):
                places[f"{key}.{port}" if key else port] = ys, n
        return places

    def _outputs(self, *chosen: str) -> dict[str, Any]:
        """The `chosen` outputs, or all, each as `(modules, samples)`."""
        places = self._places()
        for name in chosen:
            if name not in places:
                raise KeyError(f"No output is named {name!r}. {suggestion(name, places)}")
        return {name: places[name][0][..., places[name][1]] for name in chosen or places}


def _holds_numbers(leaf: Any) -> bool:
    return (
        eqx.is_array(leaf) and not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)
    )
