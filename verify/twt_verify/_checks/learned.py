"""Whether a learned operator was trained for this case, and how it behaves in it."""

import functools
import inspect
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

import twt

from .._evidence.context import CheckContext
from .._evidence.coupled.isolation import error_alone, thin_data
from .._evidence.coupled.solves import outputs, solution
from .._evidence.coupled.spectra import spectra
from .._evidence.limits import ADAPTIVE_ERROR, REFERENCE_NOISE, RESOLVED
from .._evidence.norms import channel_scale, percent, worst_channel_error
from .._evidence.probes.exact import cached_exact_response, exact_response
from .._evidence.probes.misfit import explanations, real_parameters, with_parameter
from .._evidence.probes.sampling import leak
from .._evidence.probes.windows import operator_response, probe_windows, respond
from .._evidence.reference.horizon import distance
from .._evidence.reference.solution import reference_solution
from .._finding import Measurement, NotApplicable, Skip
from .budget.surrogates import error_in_isolation
from .coverage import learned_operator
from .per_module import for_each_type

_SAME_EQUATION = 1e-4  # a fingerprint is stored in float32
_SWING = 0.01  # of the input, for a difference that stands for the Jacobian
_NO_RESPONSE = 1.0  # the relative error of an operator that ignores its input
_IGNORED = 0.9  # the same for a parameter: a little less, so that ignoring it fails
_LEARNABLE = 3  # times the operator's own error: the effect of doubling a parameter that is judged
_EXPLAINED = 0.95  # of the squared error; a sound network's error follows no single quantity
_CLEAR_CHANGE = 0.02  # relative; a network may learn a gain or a parameter's effect this far off


@for_each_type
def trained_equation(context: CheckContext, key: str) -> Measurement:
    """A surrogate was trained on this system's field and output."""
    fingerprint = getattr(learned_operator(context, key), "fingerprint", None)
    if fingerprint is None:
        raise Skip("The operator does not record the equation that it was trained on.")
    params = context.modules.groups[key].params_of(0)
    apart = fingerprint.distance(context.modules.groups[key].dynamics, params)
    by = f"differs by {percent(apart)}" if math.isfinite(apart) else "takes other arguments"
    message = (
        f"The surrogate was trained on another equation: at its training points this one {by}."
    )
    return Measurement(apart, _SAME_EQUATION, message)


@for_each_type
def learned_equation(context: CheckContext, key: str) -> Measurement:
    """No wrong gain on an input or output, and no wrong parameter, explains a learned error."""
    learned_operator(context, key)
    answer, exact = operator_response(context, key), cached_exact_response(context, key)
    error = worst_channel_error(answer.ys, exact.ys)
    if not math.isfinite(error):
        raise Skip("The operator's values are not finite.")
    found = (
        explanations(probe_windows(context, key), answer, exact) if error > ADAPTIVE_ERROR else []
    )
    faults = [each for each in found if each.change > _CLEAR_CHANGE]
    if not faults:
        return Measurement(0.0, _EXPLAINED)
    best = min(faults, key=lambda each: each.remainder)
    explained = 1 - best.remainder**2
    message = (
        f"The operator answers as if it {best.text}. That explains {explained:.0%} of its squared "
        "error."
    )
    return Measurement(explained, _EXPLAINED, message)


def isolated_error(context: CheckContext) -> Measurement:
    """Alone, on its inputs at the fixed point, a learned operator is within the tolerance."""
    return _operator_in_isolation(context) if context.has_equations else error_in_isolation(context)


@for_each_type
def _operator_in_isolation(context: CheckContext, key: str) -> Measurement:
    learned_operator(context, key)
    alone, note, data = error_alone(context, key), "", {}
    if solution(context).successful and alone > 0:
        data = {
            "amplification": distance(context, outputs(context), reference_solution(context).ys)
            / alone
        }
        note = f"Coupling and the chain of windows multiply that by {data['amplification']:.2g}."
    thin = thin_data(context, key)
    first = f"Over one window, in isolation, the operator is already off by {percent(alone)}."
    message, cause = " ".join(filter(None, [first, note, thin])), "coverage" if thin else "accuracy"
    return Measurement(
        alone, context.waveform_tolerance, message, note=note, data=data, cause=cause
    )


@for_each_type
def composability(context: CheckContext, key: str) -> Measurement:
    """A learned response to a change of the input or a parameter is nearer the exact than none."""
    operator, probes = learned_operator(context, key), probe_windows(context, key)
    pair = [probes.replace(us=probes.us * (1 + sign * _SWING)) for sign in (1, -1)]
    own = pair[0].run().ys - pair[1].run().ys
    exact = exact_response(pair[0]).ys - exact_response(pair[1]).ys
    if not np.abs(exact / channel_scale(probes.run().ys)).max() > RESOLVED * max(
        context.eps, REFERENCE_NOISE
    ):
        raise Skip("The inputs have no measurable effect on the outputs.")
    apart, data = worst_channel_error(own, exact), {"leak": leak(context, key, operator.convention)}
    note = f"{percent(data['leak'])} of its response precedes the input."
    try:
        data["rho"] = max(each.rho for each in spectra(context).values())
        note += f" ρ is {data['rho']:.3g}, and must be below 1 for Picard."
    except Skip:
        pass
    missed, name = max(_missed_parameters(context, key), default=(0.0, ""))
    if apart <= _NO_RESPONSE and missed > _IGNORED:
        message = (
            f"Its response to a change of params{name} is off by {percent(missed)}, so a gradient "
            "in that parameter is wrong."
        )
        remedy = "Train it on a range of that parameter, or make that a constant of the field."
        return Measurement(missed, _IGNORED, message, data=data | {"remedy": remedy})
    message = f"Its response to a change of the input is off by {percent(apart)}. {note}"
    return Measurement(apart, _NO_RESPONSE, message, note=note, data=data)


def _missed_parameters(context: CheckContext, key: str) -> Iterator[tuple[float, str]]:
    """The relative error of the response to each parameter whose effect it could have learned."""
    probes, exact = probe_windows(context, key), cached_exact_response(context, key).ys

    def size(ys: np.ndarray) -> float:
        return float(np.linalg.norm(ys / channel_scale(exact)))

    error = size(operator_response(context, key).ys - exact)
    error += RESOLVED * max(context.eps, REFERENCE_NOISE) * size(exact) / _SWING
    for path, value in real_parameters(probes):
        up, down = (with_parameter(probes, path, value * (1 + s * _SWING)) for s in (1, -1))
        true = exact_response(up).ys - exact_response(down).ys
        if size(true) / (2 * _SWING) > _LEARNABLE * error:
            yield size(up.run().ys - down.run().ys - true) / size(true), jax.tree_util.keystr(path)


def _held_arrays(fn: Any) -> list[str]:
    """The names of the floating-point JAX arrays that a function carries with it."""
    if isinstance(fn, functools.partial):
        held = dict(enumerate(fn.args)) | fn.keywords
    elif inspect.isfunction(fn):
        found = inspect.getclosurevars(fn)
        held = {**found.globals, **found.nonlocals}
    else:
        held = {type(fn).__name__: fn}
    is_float = lambda a: isinstance(a, jax.Array) and np.issubdtype(a.dtype, np.floating)  # noqa: E731
    return [str(name) for name, value in held.items() if any(map(is_float, jax.tree.leaves(value)))]


@for_each_type
def closed_over_values(context: CheckContext, key: str) -> Measurement:
    """The field closes over no arrays, in which a surrogate would have no derivative."""
    operator, probes, calls = learned_operator(context, key), probe_windows(context, key), []
    dynamics = context.modules.groups[key].dynamics

    def field(*args: Any) -> Any:
        calls.append(None)
        return dynamics.field(*args)

    group, ts, us = probes.replace(dynamics=twt.Dynamics(field, dynamics.output)).arguments()
    eqx.filter_eval_shape(respond, operator, group, ts, us)
    if calls:
        raise NotApplicable("The operator calls the field.")
    names = _held_arrays(dynamics.field)
    return Measurement(
        len(names),
        0,
        f"The field closes over {', '.join(names)}. The operator never calls the field, so a "
        "gradient in those is silently zero. Pass them in `params`, or make constants NumPy "
        "arrays.",
        note="It never calls the field, so it has no derivative in what the field closes over.",
    )
