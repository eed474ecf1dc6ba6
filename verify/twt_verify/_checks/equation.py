"""Whether the operator solves the system's equation, and at the order that it declares."""

import numpy as np

import twt
from twt.internal import CONVENTION_ORDERS

from .._evidence.context import CheckContext, is_latent
from .._evidence.differences import perturbed, random_direction
from .._evidence.norms import peak, percent, ratio
from .._evidence.probes.exact import exact_response, stiffness
from .._evidence.probes.round_off import refinable_probes, refinable_probes_with_state
from .._evidence.probes.windows import ProbeWindows, Response, flatten
from .._evidence.reference.integrator import REFERENCE_ACCURACY
from .._finding import Measurement, NotApplicable, Skip
from .limits import ROUND_OFF, SAFETY
from .per_type import for_each_type

_CONSISTENT = 1e-4  # relative; a tenth of the smallest fault that we set out to catch
_ORDER_SLACK = 0.2  # how closely a few halvings of the step measure an order
_HALVINGS = 4  # after which a fourth-order error is near the reference's own
_ASYMPTOTIC = 0.5  # the step times the fastest rate, below which a method shows its order
_HARMLESS = 1e-7  # an error this small may be an adaptive operator's tolerance
_PARAMETER_CHANGE = 0.02  # relative; far above `_CONSISTENT`, and within any field's domain
_FIRST_REFINEMENT = 3  # a step 64 times shorter, at which the field barely drifts in a window
_PLATEAU = 2  # an error that changes less with a 16 times shorter step does not come from the step
_SMALLEST_OUTPUT = 0.01  # of its movement in a window: the scale of an output that starts at zero
_AMPLITUDE = 0.2  # of the input's range, so that the test wave stays inside it
_SHORTEST_PERIOD = 16  # steps; a faster wave is outside the asymptotic range of a cubic
_QUORUM = 1 / 3  # of the probes, which must resolve their error for a median to count
_SMOOTH_ORDER = 3.3  # RK4 shows about 4 on a smooth stretch, and at most 3 across a kink
_LEAST_ORDER = 0.5  # an error that falls more slowly is level, as a tolerance is


def _rates(probes: ProbeWindows, eps: float) -> np.ndarray:
    """The true field, the operator's miss of it, the field's drift in the window, and round-off."""
    t0, t1, x0, u = probes.ts[:, 0], probes.ts[:, -1], probes.x0, probes.us[:, 0]
    span = (t1 - t0)[:, None]
    start = probes.equation(t0, x0, u)[0]
    end = probes.equation(t1, x0 + span * probes.equation(t1, x0 + span * start, u)[0], u)[0]
    miss = (probes.run().x1 - x0) / span - start
    return np.stack([start, miss, end - start, ROUND_OFF * eps * np.abs(x0) / probes.dt])


@for_each_type
def field(context: CheckContext, key: str) -> Measurement:
    """As the step shrinks, the state moves at the field's rate, at any input and parameters."""
    probes, eps, _ = refinable_probes_with_state(context, key)
    others = perturbed(
        probes.params, random_direction(probes.params, context.rng()), _PARAMETER_CHANGE
    )
    variants = [
        probes.with_constant_input(),
        probes.with_constant_input(probes.low),
        probes.with_constant_input(probes.high),
        probes.with_constant_input().replace(params=others),
    ]
    places = [
        "on the trajectory",
        "at the lowest input that the case reaches",
        "at the highest input that the case reaches",
        f"once the parameters change by {_PARAMETER_CHANGE:.0%}",
        "in its response to the input",
    ]
    unsettled, before, excess = np.array(True), np.inf, np.zeros(1)
    for level in range(_FIRST_REFINEMENT, probes.max_refinement + 1, 2):
        rates = [_rates(each.refined(level), eps) for each in variants]
        # The difference of two inputs shows a wrong gain, however weak the coupling.
        rates.append(rates[2] - rates[1] * np.array([1, 1, 1, -1])[:, None, None])
        scale, miss, drift, noise = np.array(
            [[peak(part) for part in each] for each in rates]
        ).swapaxes(0, 1)
        # Any consistent scheme misses by no more than the field drifts, and by ever less.
        unexplained = ratio(np.maximum(miss - SAFETY * drift - noise, 0), scale)
        excess = np.maximum(
            excess,
            np.where(
                unsettled & (miss > before / _PLATEAU) & (miss < _PLATEAU * before), unexplained, 0
            ),
        )
        unsettled = unsettled & (miss > _CONSISTENT * scale) & (miss > noise)
        before = miss
        if not unsettled.any():
            break
    worst = float(excess.max())
    if worst <= _CONSISTENT:
        return Measurement(worst, _CONSISTENT)
    place = int(np.argmax(excess.max(1) > _CONSISTENT))
    state = int(excess[place].argmax())
    return Measurement(
        excess[place, state],
        _CONSISTENT,
        f"However short the step, the operator's rate of x[{state}] is off the field's by "
        f"{percent(excess[place, state])} {places[place]}.",
    )


@for_each_type
def output(context: CheckContext, key: str) -> Measurement:
    """In a very short window, every sample of `ys` is the system's output of `x0`."""
    probes = refinable_probes(context, key).probes
    coarse, short = (
        probes.with_constant_input().refined(level)
        for level in (probes.max_refinement - 2, probes.max_refinement)
    )
    ys, expected = short.run().ys, short.output(short.ts[:, 0], short.x0)[:, None]
    movement = np.ptp(coarse.run().ys[:, probes.steps // 2 :], axis=1, keepdims=True)
    misses = ratio(
        peak(np.maximum(np.abs(ys - expected) - movement, 0)),
        peak(expected) + peak(np.ptp(probes.run().ys, axis=1)) * _SMALLEST_OUTPUT,
    )
    return Measurement(
        misses.max(),
        _CONSISTENT,
        f"Before the state has moved, y[{misses.argmax()}] is already {percent(misses.max())} off "
        "the system's output.",
    )


def _errors(probes: ProbeWindows) -> np.ndarray:
    """Each probe's error on one stretch under a smooth input, for each halving of the step."""
    steps, amplitude = probes.steps, _AMPLITUDE * (probes.high - probes.low)
    base = probes.with_constant_input((probes.us[:, 0] + probes.low + probes.high) / 3)
    frequency = 2 * np.pi / max(steps, _SHORTEST_PERIOD)
    exact, errors = exact_response(base, wave=(amplitude, frequency)), []
    for halvings in range(_HALVINGS + 1):
        pieces, x, ys = 2**halvings, probes.x0, []
        for piece in range(pieces):
            position = (piece * steps + np.arange(steps + 1)) / pieces
            us = base.us + amplitude * np.sin(frequency * position)[:, None]
            part, x = base.replace(ts=probes.ts[:, :1] + probes.dt * position, x0=x, us=us).run()
            ys.append(part[:, 1 if piece else 0 :])
        answer = Response(np.concatenate(ys, axis=1)[:, ::pieces], x)
        errors.append(np.abs(flatten(answer, exact) - flatten(exact, exact)).max(1))
    return np.array(errors)


def _orders(errors: np.ndarray) -> list[float]:
    """The median order of each halving, for as long as the reference resolves the errors."""
    orders = np.where(errors[1:] > REFERENCE_ACCURACY, np.log2(errors[:-1] / errors[1:]), np.nan)
    enough = np.cumprod(np.isfinite(orders).sum(1) >= max(1, errors.shape[1] * _QUORUM)).sum()
    return [float(np.nanmedian(row)) for row in orders[:enough]]


@for_each_type
def order(context: CheckContext, key: str) -> Measurement:
    """Against the reference, on smooth stretches, the error falls at the declared order."""
    operator, probes = context.operators[key], refinable_probes(context, key).probes
    if is_latent(context, key) or not isinstance(operator.basis, twt.Samples):
        raise NotApplicable("The order is measured over chained windows of samples.")
    declared = min(operator.order or np.inf, CONVENTION_ORDERS[operator.convention])
    limit = declared - _ORDER_SLACK
    probes = probes.with_step(probes.dt / max(1, stiffness(context, key) / _ASYMPTOTIC))
    errors = _errors(probes)
    if min(_orders(errors)[-2:], default=limit) < limit:
        # Where RK4 itself loses order, the system has a kink or a jump.
        control = _errors(probes.replace(operator=twt.RK4()))
        smooth = (
            (control[:-1] > 2**_SMOOTH_ORDER * control[1:]) | (control[1:] < REFERENCE_ACCURACY)
        )[1:].all(0)
        if not smooth.any():
            raise Skip("The system is smooth on none of the stretches probed.")
        errors = errors[:, smooth]
    orders, typical = _orders(errors), np.nanmedian(errors, axis=1)
    if not orders:
        raise Skip("The error is too close to the reference's own for an order to show.")
    data = {
        "steps": probes.dt / 2.0 ** np.arange(len(errors)),
        "errors": typical,
        "declared": declared,
    }
    last = orders[-1]
    if last < limit:
        # Only a steady power law is a lower order. A level error is a tolerance.
        steady = (
            len(orders) > 1 and abs(last - orders[-2]) < 2 * _ORDER_SLACK and last > _LEAST_ORDER
        )
        rising = len(orders) > 1 and last + (last - orders[-2]) >= limit
        if not steady or rising or typical[0] < _HARMLESS:
            if max(orders) < limit:
                raise Skip(f"The error, {typical[0]:.1e}, follows no steady power of the step.")
            last = max(orders)
    return Measurement(
        last,
        limit,
        f"The operator should converge at order {declared:g}, but its error falls at order "
        f"{last:.2f}.",
        at_least=True,
        data=data,
    )
