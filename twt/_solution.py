from typing import Any

import equinox as eqx
import equinox.internal as eqxi
from jaxtyping import Array, Bool, Float, Int


class RESULTS(eqxi.Enumeration):
    """How a solve ended. `RESULTS[result]` is a message that names the cause and the remedy."""

    successful = ""
    max_steps_reached = (
        "The solver ran out of steps before the residual met the tolerance. Use a shorter "
        "`window`, a smaller step or twt.Newton(), or raise `max_steps` (for an unrolled adjoint, "
        "`depth`). twt.spectrum shows whether Picard can converge at all."
    )
    diverged = (
        "The iteration diverged: the sweep does not contract here. Use a shorter `window`, a "
        "smaller step or twt.Newton()."
    )
    stalled = (
        "The residual stalled above the tolerance, at the round-off of the dtype or of the "
        "operator. Raise `rtol`, use float64 or a shorter `window`, or set `atol` for an output "
        "that is only round-off."
    )
    nonfinite = (
        "The waveforms hold NaN or infinity. Either the solution blows up, or the step is too long "
        "for the dynamics (use more steps or `substeps`), or the `window` is too long, or the "
        "field, the coupling or the operator yields NaN."
    )


class Solution(eqx.Module):
    """What `solve` and `integrate` return.

    Attributes:
        ts: The sample times.
        ys: The outputs, `(modules, samples, outputs)`; a dict for several module types.
        x1: The final states, or `None` where the operator keeps them latent.
        result: A member of `RESULTS`.
        residual: `‖X − F(X)‖₂ / max(‖X‖₂, ‖F(X)‖₂)` at the returned point, the worst over
            windows, module types and output channels.
        stats: `"iterations"` and `"sweeps"` (evaluations of `F` plus Jacobian products), summed
            over windows, and `"failed_window"`, the first that failed or -1.
        history: With `solve(..., history=True)`, the residual after each iteration, as
            `(windows, max_steps + 1)` padded with NaN.
    """

    ts: Float[Array, " samples"]
    ys: Any
    x1: Any
    result: RESULTS
    residual: Float[Array, ""]
    stats: dict[str, Int[Array, ""]]
    history: Float[Array, "windows iterations"] | None = None

    @property
    def successful(self) -> Bool[Array, ""]:
        """Whether every window met the tolerance."""
        return self.result == RESULTS.successful
