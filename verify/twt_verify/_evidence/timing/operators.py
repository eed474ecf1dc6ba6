"""The timing of an operator, to a small part of a step.

Its equation is known and its step can shrink until only its stencil is left.
"""

import dataclasses

import numpy as np

import twt

from ..._finding import NotApplicable, Skip
from ..context import CheckContext
from ..coupled.exact_operators import exact_operator
from ..coupled.solves import solve_with
from ..limits import RESOLVED
from ..norms import channel_scale, percent
from ..probes.exact import cached_exact_response
from ..probes.round_off import refinable_probes
from ..probes.sampling import (
    LAG_LIMIT,
    LAG_SETTLED,
    LAGS,
    LEAK_LIMIT,
    fitted_shift,
    input_moments,
    leak,
    measured_convention,
)
from ..probes.windows import REFINEMENT, ProbeWindows, operator_response, probe_windows
from ..reference.horizon import distance
from .base import AbstractTiming, Convention, Leak, Shift

_FEWEST_STEPS = 4  # in which a line can be fitted away from the window's ends
_HALF_STEP = 0.5  # from the middle of a step, where lags are measured from, to either end
_WHOLE_SHIFT = 0.1  # steps; a misplaced index shifts by a whole number, and a network's error not
_FIRST_REFINEMENT = 4  # a step 256 times shorter, over which the outputs move in a straight line
_STEADY_SLOPE = 0.1  # how closely the movement in a step must follow the length of the step
_MAJORITY = 0.5  # of the moving outputs, which must show a steady lag for their median to count


@dataclasses.dataclass(frozen=True)
class OperatorTiming(AbstractTiming):
    context: CheckContext
    key: str

    subject, possessive = "The operator", "The operator's"

    def output_shift(self) -> Shift:
        context, key = self.context, self.key
        if probe_windows(context, key).steps < _FEWEST_STEPS:
            raise Skip("The operator's window is too short to show a shift.")
        if context.operators[key].learned:
            exact = cached_exact_response(context, key).ys
            miss, slope = operator_response(context, key).ys - exact, np.gradient(exact, axis=1)
            inner = slice(1, -1)  # a shifted output is padded somehow at the ends
            shift = fitted_shift(
                miss[:, inner] / channel_scale(exact), -slope[:, inner] / channel_scale(exact)
            )
            return Shift(
                "output", shift if abs(shift - round(shift)) < _WHOLE_SHIFT else 0.0, _HALF_STEP
            )
        probes, eps, _ = refinable_probes(context, key)
        coarse = _output_lags(probes.with_constant_input().refined(_FIRST_REFINEMENT), eps)
        for level in range(_FIRST_REFINEMENT + 1, probes.max_refinement + 1):
            fine = _output_lags(probes.with_constant_input().refined(level), eps)
            # A true shift is the same number of steps at any step size. An offset or a gain is not.
            settled = (np.abs(coarse[0] / fine[0] - REFINEMENT) < _STEADY_SLOPE) & (
                np.abs(coarse[1] - fine[1]) < LAG_SETTLED
            )
            if settled.sum() >= max(1, _MAJORITY * np.isfinite(fine[0]).sum()):
                lags = np.nanmedian(np.where(settled, fine[1], np.nan), axis=0)
                channel = int(np.nanargmax(np.abs(lags)))
                return Shift(f"output y[{channel}]", float(lags[channel]), LAG_LIMIT)
            if np.isnan(fine[0]).all():
                break
            coarse = fine
        raise Skip("No output moves steadily away from its true first value.")

    def input_shift(self) -> Shift:
        context, key = self.context, self.key
        operator, kind = context.operators[key], measured_convention(context, key)
        worst = max(input_moments(context, key), key=lambda each: abs(each.lag - LAGS[kind]))
        # A first-order scheme may sample an interpolated input anywhere in the step.
        limit = LAG_LIMIT + _HALF_STEP * (operator.order == 1 and LAGS[kind] == 0)
        return Shift(f"input u[{worst.channel}]", worst.lag - LAGS[kind], limit)

    def convention(self) -> Convention:
        context, key = self.context, self.key
        declared, measured = context.operators[key].convention, measured_convention(context, key)
        lag, remark = input_moments(context, key)[0].lag, ""
        if measured == declared:
            remark = f"It reads its input {_HALF_STEP - lag:z.2f} of the way through a step."
        elif cost := _cost_of_mistaking(context, key, declared, measured):
            remark = (
                f"The solutions under these two conventions differ by {percent(cost)}. Each has "
                "its own discretisation error, so the error against the true solution can be "
                "smaller."
            )
        return Convention(declared=declared, measured=measured, remark=remark)

    def leak(self) -> Leak:
        context, key = self.context, self.key
        operator = context.operators[key]
        if operator.learned:
            raise NotApplicable(
                "A learned operator is never exactly causal. `composability` gives its leak."
            )
        if not isinstance(operator.basis, twt.Samples):
            raise NotApplicable(
                "The operator works on basis coefficients, which span the whole window."
            )
        try:
            kind = measured_convention(context, key)
            spread = max(each.spread for each in input_moments(context, key))
        except Skip:
            kind, spread = operator.convention, 0.0
        return Leak(share=leak(context, key, kind, spread), limit=LEAK_LIMIT, stencil=kind)


def _output_lags(probes: ProbeWindows, eps: float) -> np.ndarray:
    """The slope of each output, and the sample at which that line leaves the true first output."""
    ys, near, far = probes.run().ys, probes.steps // 2, (3 * probes.steps) // 4
    slope = (ys[:, far] - ys[:, near]) / (far - near)
    slope = np.where(
        np.abs(slope) > RESOLVED * probes.steps * eps * np.abs(ys[:, near]), slope, np.nan
    )
    return np.stack(
        [slope, near - (ys[:, near] - probes.output(probes.ts[:, 0], probes.x0)) / slope]
    )


def _cost_of_mistaking(context: CheckContext, key: str, *conventions: str) -> float | None:
    others = {k: exact_operator(context, k, op.convention) for k, op in context.operators.items()}
    meant, done = (
        solve_with(
            context, others | {key: exact_operator(context, key, each)}, context.grid, None, None
        )
        for each in conventions
    )
    return None if meant is None or done is None else distance(context, done, meant)
