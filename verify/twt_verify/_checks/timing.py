"""Whether inputs and outputs belong to the right samples."""

import numpy as np

import twt

from .._evidence.bench import Bench, bench
from .._evidence.errors import percent, unit
from .._evidence.ideal import ideal_response, response
from .._evidence.noise import precise
from .._evidence.sampling import (
    LAG_LIMIT,
    LAGS,
    LEAK_LIMIT,
    behaviour,
    fitted_shift,
    leak,
    readings,
)
from .._evidence.solves import exact_operator, solve_with
from .._evidence.truth import distance
from .._finding import Measurement, Skip
from .._trial import Trial
from .per_type import for_each_type

_READS = {
    "start": "holds its input from the start of each step",
    "end": "reads its input at the end of each step",
    "linear": "interpolates its input linearly",
    "cubic": "interpolates its input by a cubic",
}
_FEWEST_STEPS = 4  # in which a line can be fitted away from the window's ends


@for_each_type
def convention(trial: Trial, key: str) -> Measurement:
    """The weights with which the input's samples reach the state match no other convention."""
    declared, measured = trial.operators[key].convention, behaviour(trial, key)
    lag = readings(trial, key)[0].lag
    if measured == declared:
        return Measurement(
            0, 0, note=f"It reads its input {0.5 - lag:z.2f} of the way through a step."
        )
    message = f"The operator declares {declared!r} but {_READS[measured]}."
    if cost := _cost_of_mistaking(trial, key, declared, measured):
        message += f" That alone accounts for {percent(cost)} of error."
    return Measurement(1, 0, message, data={"declared": declared, "measured": measured})


def _cost_of_mistaking(trial: Trial, key: str, *conventions: str) -> float | None:
    others = {k: exact_operator(trial, k, op.convention) for k, op in trial.operators.items()}
    meant, done = (
        solve_with(trial, others | {key: exact_operator(trial, key, each)}, trial.grid, None, None)
        for each in conventions
    )
    return None if meant is None or done is None else distance(trial, done, meant)


def _shift(what: str, steps: float, limit: float) -> Measurement:
    late = steps > 0
    message = f"The operator's {what} is {abs(steps):.2g} of a step {'late' if late else 'early'}."
    if abs(steps) >= 0.995:
        message = message.replace("of a step", "step" if abs(steps) < 1.05 else "steps")
    return Measurement(abs(steps), limit, message, cause="delay" if late else "causality")


@for_each_type
def input_timing(trial: Trial, key: str) -> Measurement:
    """Each input acts, on average, at the point of the step that the convention says."""
    operator, kind = trial.operators[key], behaviour(trial, key)
    worst = max(readings(trial, key), key=lambda each: abs(each.lag - LAGS[kind]))
    # A first-order scheme may sample an interpolated input anywhere in the step.
    limit = LAG_LIMIT + 0.5 * (operator.order == 1 and LAGS[kind] == 0)
    return _shift(f"input u[{worst.channel}]", worst.lag - LAGS[kind], limit)


def _output_lags(probes: Bench, eps: float) -> np.ndarray:
    """The slope of each output, and the sample at which that line leaves the true first output."""
    ys, near, far = probes.run().ys, probes.steps // 2, (3 * probes.steps) // 4
    slope = (ys[:, far] - ys[:, near]) / (far - near)
    slope = np.where(np.abs(slope) > 1e4 * probes.steps * eps * np.abs(ys[:, near]), slope, np.nan)
    return np.stack(
        [slope, near - (ys[:, near] - probes.output(probes.ts[:, 0], probes.x0)) / slope]
    )


@for_each_type
def output_timing(trial: Trial, key: str) -> Measurement:
    """Under a constant input and a tiny step, the outputs start to move at the first sample."""
    if bench(trial, key).steps < _FEWEST_STEPS:
        raise Skip("The operator's window is too short to show a shift.")
    if trial.operators[key].learned:
        exact = ideal_response(trial, key).ys
        miss, slope = response(trial, key).ys - exact, np.gradient(exact, axis=1)
        inner = slice(1, -1)  # a shifted output is padded somehow at the ends
        shift = fitted_shift(miss[:, inner] / unit(exact), -slope[:, inner] / unit(exact))
        return _shift("output", shift if abs(shift - round(shift)) < 0.1 else 0.0, 0.5)
    probes, eps, _ = precise(trial, key)
    coarse = _output_lags(probes.steady().refined(4), eps)
    for level in range(5, probes.depth + 1):
        fine = _output_lags(probes.steady().refined(level), eps)
        # A true shift is the same number of steps at any step size. An offset or a gain is not.
        settled = (np.abs(coarse[0] / fine[0] - 4) < 0.1) & (
            np.abs(coarse[1] - fine[1]) < LAG_LIMIT / 3
        )
        if settled.sum() >= max(1, np.isfinite(fine[0]).sum() / 2):
            lags = np.nanmedian(np.where(settled, fine[1], np.nan), axis=0)
            channel = int(np.nanargmax(np.abs(lags)))
            return _shift(f"output y[{channel}]", float(lags[channel]), LAG_LIMIT)
        if np.isnan(fine[0]).all():
            break
        coarse = fine
    raise Skip("No output moves steadily away from its true first value.")


@for_each_type
def causality(trial: Trial, key: str) -> Measurement:
    """Raising the input from some sample on leaves earlier outputs alone, but for the stencil."""
    operator = trial.operators[key]
    if operator.learned:
        raise Skip("A learned operator is never exactly causal. `composability` gives its leak.")
    if not isinstance(operator.basis, twt.Samples):
        raise Skip("Every coefficient of a basis spans the whole window.")
    try:
        kind, spread = behaviour(trial, key), max(each.spread for each in readings(trial, key))
    except Skip:
        kind, spread = operator.convention, 0.0
    share = leak(trial, key, kind, spread)
    return Measurement(
        share,
        LEAK_LIMIT,
        f"{percent(share)} of the response to a change of the input comes before the change, "
        "beyond "
        f"what {kind!r} reads ahead.",
    )
