"""Whether the error falls at the declared order."""

import math

import numpy as np

import twt
from twt.internal import CONVENTION_ORDERS

from .._evidence.boxes.extrapolation import ORDER_SLACK, declared_order
from .._evidence.boxes.refinement import estimate, halved
from .._evidence.boxes.sources import abrupt_steps
from .._evidence.boxes.steps import switches
from .._evidence.context import CheckContext, is_latent
from .._evidence.probes.exact import exact_response, stiffness
from .._evidence.probes.round_off import refinable_probes
from .._evidence.probes.windows import ProbeWindows, Response, flatten
from .._evidence.reference.integrator import REFERENCE_ACCURACY
from .._finding import Measurement, NotApplicable, Skip
from .budget.advice import LOOSE, name_of
from .per_module import for_each_type

_OPERATOR_SLACK = 0.2  # how closely a few halvings of the step measure an order
_HALVINGS = 4  # after which a fourth-order error is near the reference's own
_ASYMPTOTIC = 0.5  # the step times the fastest rate, below which a method shows its order
_HARMLESS = 1e-7  # an error this small may be an adaptive operator's tolerance
_AMPLITUDE = 0.2  # of the input's range, so that the test wave stays inside it
_SHORTEST_PERIOD = 16  # steps; a faster wave is outside the asymptotic range of a cubic
_QUORUM = 1 / 3  # of the probes, which must resolve their error for a median to count
_SMOOTH_ORDER = 3.3  # RK4 shows about 4 on a smooth stretch, and at most 3 across a kink
_LEAST_ORDER = 0.5  # an error that falls more slowly is level, as a tolerance is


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


def order(context: CheckContext) -> Measurement:
    """Against the reference, on smooth stretches, the error falls at the declared order."""
    return _of_the_operator(context) if context.has_equations else _of_the_solve(context)


@for_each_type
def _of_the_operator(context: CheckContext, key: str) -> Measurement:
    operator, probes = context.operators[key], refinable_probes(context, key).probes
    if is_latent(context, key) or not isinstance(operator.basis, twt.Samples):
        raise NotApplicable("The order is measured over chained windows of samples.")
    declared = min(operator.order or np.inf, CONVENTION_ORDERS[operator.convention])
    limit = declared - _OPERATOR_SLACK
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
            len(orders) > 1 and abs(last - orders[-2]) < 2 * _OPERATOR_SLACK and last > _LEAST_ORDER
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


def _of_the_solve(context: CheckContext) -> Measurement:
    if context.whole_case.adaptive:
        raise NotApplicable("With a tolerance, a low order costs steps and not accuracy.")
    worst, declared = estimate(context).ports[0], declared_order(context)
    if abrupt_steps(context):
        raise NotApplicable(
            "A source jumps or pulses between samples, so the error has no steady order."
        )
    if switches(context):
        raise NotApplicable("A discrete output jumps, so the error has no steady order.")
    if not estimate(context).is_resolved:
        raise NotApplicable("The grid misses what lies between its samples, so no order shows.")
    if estimate(context).is_from_coarser:
        raise NotApplicable("A module takes only whole steps, so the step cannot shrink.")
    if math.isnan(worst.order) or not all(worst.changes):
        raise NotApplicable("A shorter step changes next to nothing.")
    # Kinks and jumps lower the order of a sound system too, so it matters only if the error does.
    # Not the case's own solve, whose error may be the solver's or a module's.
    of_the_step = 2**declared * estimate(context).distances(halved(context, 1)[1])[0]
    matters = min(worst.error, of_the_step) > context.waveform_tolerance
    limit = declared - ORDER_SLACK if matters else -math.inf
    message = (
        f"As the step shrinks, {name_of(context, worst)} converges at order {worst.order:.2g}, "
        f"where the modules declare {declared}. {LOOSE}".strip()
    )
    steps = context.grid.dt / 2 ** np.arange(len(worst.changes))
    data = {"steps": steps, "errors": worst.changes, "declared": declared, "halving": True}
    note = f"The modules declare {declared}."
    return Measurement(worst.order, limit, message, note=note, at_least=True, data=data)
