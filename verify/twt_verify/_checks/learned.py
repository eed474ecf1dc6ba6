"""Whether a learned operator was trained for this case, and how it behaves in it."""

import functools
import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import twt
from twt._system import groups, is_per_module, is_shared

from .._evidence.bench import bench, respond
from .._evidence.compiling import on_host
from .._evidence.errors import error, percent, unit
from .._evidence.ideal import ideal
from .._evidence.sampling import leak
from .._evidence.solves import at_fixed_point, outputs, solution, window_steps
from .._evidence.spectra import spectra
from .._evidence.truth import distance, truth
from .._finding import Measurement, Skip
from .._trial import Trial, shared
from .per_type import for_each_type

_SAME_EQUATION = 1e-4  # a fingerprint is stored in float32
_COVERED = 0.05  # of a range's width: the extremes of a finite sample fall short by about so much
_SWING = 0.01  # of the input, for a difference that stands for the Jacobian


def _require_learned(trial: Trial, key: str) -> Any:
    if not trial.operators[key].learned:
        raise Skip("The operator is not learned.")
    return trial.operators[key]


def _each_module(trial: Trial, key: str, repeats: int = 1) -> Any:
    """The parameters with a leading axis of examples on every array."""
    group = on_host(groups(trial.system)[key])

    def spread(leaf: Any) -> Any:
        if is_per_module(leaf):
            return np.concatenate([leaf] * repeats)
        common = leaf.value if is_shared(leaf) else leaf
        examples = len(group.x0) * repeats
        return jax.tree.map(
            lambda a: np.broadcast_to(a, (examples, *a.shape)) if hasattr(a, "shape") else a, common
        )

    return jax.tree.map(spread, group.params, is_leaf=is_shared)


@for_each_type
def trained_equation(trial: Trial, key: str) -> Measurement:
    """A surrogate was trained on this system's field and output."""
    fingerprint = getattr(_require_learned(trial, key), "fingerprint", None)
    if fingerprint is None:
        raise Skip("The operator does not record the equation that it was trained on.")
    params = jax.tree.map(lambda a: a[0] if hasattr(a, "shape") else a, _each_module(trial, key))
    apart = fingerprint.distance(groups(trial.system)[key].dynamics, params)
    by = f"differs by {percent(apart)}" if math.isfinite(apart) else "takes other arguments"
    message = (
        f"The surrogate was trained on another equation: at its training points this one {by}."
    )
    return Measurement(apart, _SAME_EQUATION, message)


@shared
def _seen(trial: Trial, key: str) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Each window's start, states and inputs, at the fixed point or else on the true trajectory."""
    if solution(trial).successful:
        return [(float(w.ts[0]), w.x0[key], w.us[key]) for w in at_fixed_point(trial)]
    exact, steps = truth(trial), window_steps(trial)
    starts = range(0, len(exact.ts) - 1, steps)
    return [(exact.ts[n], exact.xs[key][:, n], exact.us[key][:, n : n + steps + 1]) for n in starts]


@for_each_type
def coverage(trial: Trial, key: str) -> Measurement:
    """Parameters, states and inputs at the fixed point lie within the training data's ranges."""
    covered = _require_learned(trial, key).coverage
    if covered is None:
        raise Skip("The operator declares no `coverage`.")
    windows = [each for each in _seen(trial, key) if each[2].shape == _seen(trial, key)[0][2].shape]
    starts, x0, us = zip(*windows, strict=True)
    params, starts = _each_module(trial, key, len(windows)), np.repeat(starts, len(x0[0]))
    found = covered.excursions(np.concatenate(x0), np.concatenate(us), params, starts)
    found.sort(key=lambda each: -each.excess)
    sentences = [
        f"{name} spans {seen[0]:.3g} to {seen[1]:.3g} but was trained from {trained[0]:.3g} to "
        f"{trained[1]:.3g}, {percent(excess)} of that range outside."
        for name, trained, seen, excess in found
        if excess > 0
    ]
    text, data = " ".join(sentences[:3]), {"excursions": [each._asdict() for each in found]}
    return Measurement(found[0].excess, _COVERED, text, note=text, data=data)


@for_each_type
def isolated_error(trial: Trial, key: str) -> Measurement:
    """Alone, on its inputs at the fixed point, a learned operator is within the tolerance."""
    _require_learned(trial, key)
    probes, seen = bench(trial, key), _seen(trial, key)
    # The bench's own modules and windows, but with what the fixed point feeds them.
    steps, starts = probes.steps, np.array([start for start, _, _ in seen])
    windows = [seen[np.abs(starts - t).argmin()] for t in probes.ts[:, 0]]
    if all(us.shape[1] == steps + 1 for _, _, us in windows):
        x0, us = (
            np.array([w[part][m] for w, m in zip(windows, probes.modules, strict=True)], float)
            for part in (1, 2)
        )
        probes = probes.but(x0=x0, us=us)
    alone = error(probes.run().ys, ideal(probes).ys)
    note, data = "", {}
    if solution(trial).successful and alone > 0:
        data = {"amplification": distance(trial, outputs(trial), truth(trial).ys) / alone}
        note = f"Coupling and the chain of windows amplify it {data['amplification']:.3g}-fold."
    message = (
        f"Over one window, in isolation, the operator is already off by {percent(alone)}. {note}"
    )
    return Measurement(alone, trial.case.tolerance, message.strip(), note=note, data=data)


@for_each_type
def composability(trial: Trial, key: str) -> Measurement:
    """A learned response to a change of the input is nearer the exact one than none is."""
    operator, probes = _require_learned(trial, key), bench(trial, key)
    pair = [probes.but(us=probes.us * (1 + sign * _SWING)) for sign in (1, -1)]
    own, exact = pair[0].run().ys - pair[1].run().ys, ideal(pair[0]).ys - ideal(pair[1]).ys
    if not np.abs(exact / unit(probes.run().ys)).max() > 1e4 * max(trial.eps, 1e-11):
        raise Skip("The inputs have no measurable effect on the outputs.")
    apart, data = error(own, exact), {"leak": leak(trial, key, operator.convention)}
    note = f"{percent(data['leak'])} of its response precedes the input."
    try:
        data["rho"] = max(each.rho for each in spectra(trial).values())
        note += f" ρ is {data['rho']:.3g}, and Picard's boundary is 1."
    except Skip:
        pass
    message = f"Its response to a change of the input is off by {percent(apart)}. {note}"
    return Measurement(apart, 1.0, message, note=note, data=data)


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
def closed_over_values(trial: Trial, key: str) -> Measurement:
    """The field closes over no arrays, in which a surrogate would have no derivative."""
    operator, probes, calls = _require_learned(trial, key), bench(trial, key), []
    dynamics = groups(trial.system)[key].dynamics

    def field(*args: Any) -> Any:
        calls.append(None)
        return dynamics.field(*args)

    group, ts, us = probes.but(dynamics=twt.Dynamics(field, dynamics.output)).arguments()
    jax.eval_shape(lambda: respond(operator, group, jnp.asarray(ts), jnp.asarray(us)))
    if calls:
        raise Skip("The operator calls the field.")
    names = _held_arrays(dynamics.field)
    return Measurement(
        len(names),
        0,
        f"The field closes over {', '.join(names)}. The operator never calls the field, so a "
        "gradient in those is silently zero. Pass them in `params`, or make constants NumPy "
        "arrays.",
        note="It never calls the field, so it has no derivative in what the field closes over.",
    )
