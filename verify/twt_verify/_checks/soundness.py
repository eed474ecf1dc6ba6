"""Whether a module gives one finite, clean answer."""

import contextlib
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import twt
from twt.internal import Wiring, cast

from .._evidence.boxes.probe import Probe
from .._evidence.boxes.repeats import repeats, roughness
from .._evidence.boxes.solves import solved
from .._evidence.context import CheckContext
from .._evidence.limits import ROUND_OFF, SAFETY
from .._evidence.norms import channel_scale, percent
from .._evidence.probes.exact import stiffness
from .._evidence.probes.round_off import measure_round_off, operator_round_off
from .._evidence.probes.windows import (
    ProbeWindows,
    Response,
    apply,
    flatten,
    operator_response,
    probe_windows,
)
from .._finding import Measurement, Skip
from .per_module import for_each_box, for_each_type

_RK4_STABLE = 2.78  # the step times the rate, on the negative real axis
_LARGE_BATCH = 20_000  # rows; the miscompilation needs over 16,384
_MISCOMPILED = 0.01  # the bug is 13% or more, and a GPU's reduced precision about 0.1%
_SOURCE_SAMPLES = 1000
_SMALL_CHANGE = 0.01  # of the solver's tolerance: its last iterations make changes this small
_NEARBY = 1e-4  # of an input's range: so near that curvature is below any usual tolerance


@functools.cache
def _reduction_error() -> float:
    rng = np.random.default_rng(0)
    matrix, rows = rng.normal(size=(3, 3)), rng.normal(size=(_LARGE_BATCH, 3))
    found = jax.jit(jax.vmap(lambda row: jnp.sum((matrix @ row) ** 2)))(rows)
    expected = ((rows @ matrix.T) ** 2).sum(1)
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))


def jax_build(context: CheckContext) -> Measurement:
    """This JAX compiles a large batched reduction correctly, as 0.10.2 on CPU does not."""
    error = _reduction_error()
    return Measurement(
        error,
        _MISCOMPILED,
        f"JAX {jax.__version__} gets a batched sum of squares wrong by {error:.0%} under jit "
        "(jax-ml/jax#39103). Install another version.",
    )


def finite(context: CheckContext) -> Measurement:
    """The operator's answers are finite on windows of the true trajectory."""
    return _operator_is_finite(context) if context.has_equations else _box_is_finite(context)


@for_each_type
def _operator_is_finite(context: CheckContext, key: str) -> Measurement:
    answer, probes = operator_response(context, key), probe_windows(context, key)
    broken = np.array([not np.isfinite(row).all() for row in flatten(answer, answer)])
    message = (
        f"The operator yields NaN or infinity in {broken.sum()} of {len(broken)} windows of the "
        f"true trajectory, first from t = {probes.ts[broken, 0].min(initial=np.inf):.4g}."
    )
    if isinstance(probes.operator, twt.Diffrax):
        if np.isposinf(answer.x1).any():
            message += f" {twt.RESULTS[twt.RESULTS.integrator_failed]}"
    elif broken.any() and stiffness(context, key) > _RK4_STABLE:
        message += (
            f" A step is {stiffness(context, key):.2g} times the module's fastest time scale, "
            "which is too long for an explicit method."
        )
    return Measurement(int(broken.sum()), 0, message)


@for_each_box
def _box_is_finite(probe: Probe) -> Measurement:
    bad = ~np.isfinite(probe.run_from(probe.x0, 0, probe.us)[0])
    if not bad.any():
        return Measurement(0, 0)
    sample, output = np.argwhere(bad)[0]
    message = (
        f"Its output {probe.member.outputs[output]!r} is NaN or infinite from "
        f"t = {probe.ts[sample]:.4g}."
    )
    return Measurement(int(bad.sum()), 0, message)


def _apart(first: Response, second: Response) -> float:
    return _gap(flatten(second, first), flatten(first, first))


def _gap(a: np.ndarray, b: np.ndarray) -> float:
    """The largest difference. NaN equals NaN here, and is infinitely far from any number."""
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return float(
        np.where(same, 0, np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf)).max(initial=0)
    )


def _random_source(context: CheckContext) -> Measurement | None:
    """The failure, if a function of time that feeds an input gives two values for one time."""
    if not isinstance(wiring := context.system.coupling, Wiring):
        return None
    ts = np.linspace(context.grid.t0, context.grid.t1, min(context.grid.steps + 1, _SOURCE_SAMPLES))
    with contextlib.suppress(Exception):  # which the solve meets too, and reports
        for name, a, b in zip(
            wiring.driven, wiring.drives_at(ts), wiring.drives_at(ts), strict=True
        ):
            if apart := float(np.abs(a - b).max()):
                message = (
                    f"The source of {name!r} is random: two calls for the same time differ by "
                    f"{apart:.2g}. Draw the noise once, and pass it as a twt.Signal."
                )
                return Measurement(apart, 0, message)
    return None


def repeatable(context: CheckContext) -> Measurement:
    """The same call gives the same answer again, also after another call."""
    repeats_itself = _operator_repeats if context.has_equations else _box_repeats
    return _random_source(context) or repeats_itself(context)


@for_each_type
def _operator_repeats(context: CheckContext, key: str) -> Measurement:
    probes, first = probe_windows(context, key), operator_response(context, key)
    probes.with_constant_input().run()
    apart = float(np.max([_apart(first, probes.run()) for _ in range(2)]))
    return Measurement(
        apart,
        ROUND_OFF * context.eps,
        f"Two calls with the same arguments differ by {apart:.2g} of the outputs' size."
        if np.isfinite(apart)
        else "Of two calls with the same arguments, only one is finite.",
    )


def _harmless(probe: Probe) -> float:
    """A scatter of the outputs that cannot keep the solver from its tolerance."""
    return probe.context.rtol / SAFETY


@for_each_box
def _box_repeats(probe: Probe) -> Measurement:
    noise = repeats(probe).noise
    message = f"Two equal runs differ by noise of {noise:.1e} of an output's size."
    return Measurement(noise, _harmless(probe), message)


@for_each_box
def rollback(probe: Probe) -> Measurement:
    """A black box that is run again from an earlier state gives the same answer again."""
    found, limit = repeats(probe), _harmless(probe)
    if found.noise > limit:
        raise Skip("Noise hides whether it rolls back.")
    if found.drift > limit:
        message = (
            f"A second run from the same state differs by {percent(found.drift)} of an output's "
            "size, so it keeps something between runs that its state does not hold. Put that into "
            "the state, or set `resumable` to False and start afresh in each run."
        )
        return Measurement(found.drift, limit, message)
    message = (
        "It overwrites the `x0` that it is given, so a second run from it differs by "
        f"{percent(found.overwritten)} of an output's size. Copy `x0` at the start of `run`."
    )
    return Measurement(max(found.drift, found.overwritten), limit, message)


def _eager(probes: ProbeWindows, index: int) -> Response:
    params = probes.group(probes.x0).params_of(index)
    arguments = cast((probes.ts[index], probes.x0[index], probes.us[index], params), probes.dtype)
    arguments = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, np.ndarray | np.generic) else a, arguments
    )
    ys, x1 = apply(probes.operator, probes.dynamics, *arguments)
    return jax.tree.map(lambda part: np.asarray(part)[None], Response(ys=ys, x1=x1))


@for_each_type
def compiled_equals_eager(context: CheckContext, key: str) -> Measurement:
    """A plain call of the operator agrees with the same call under `jit` and `vmap`."""
    probes, compiled = probe_windows(context, key), operator_response(context, key)
    own = jax.tree.map(lambda part: part[:1], compiled)
    apart = _gap(flatten(_eager(probes, 0), compiled), flatten(own, compiled))
    # Round-off may grow as any small change does, and may flip an adaptive step.
    perturbed_response = probes.replace(x0=probes.x0 * (1 + ROUND_OFF * context.eps)).run()
    limit = context.rtol
    if apart > limit and _apart(compiled, probes.run()) == 0:
        noise = measure_round_off(probes, context.rng(), context.rtol).noise
        limit = max(limit, SAFETY * _apart(compiled, perturbed_response), ROUND_OFF * noise)
    return Measurement(
        apart,
        limit,
        f"A plain call differs from the compiled one by {apart:.2g} of the outputs' size. Python "
        "side effects and random draws happen only once under jit.",
    )


def precision(context: CheckContext) -> Measurement:
    """The operator's round-off lies below the solver's tolerance, and small changes get through."""
    return _operator_precision(context) if context.has_equations else _box_precision(context)


@for_each_type
def _operator_precision(context: CheckContext, key: str) -> Measurement:
    probes, answer = probe_windows(context, key), operator_response(context, key)
    if not np.isfinite(answer.ys / channel_scale(answer.ys)).all():
        raise Skip("The operator's values are not finite.")
    floor = ROUND_OFF * context.eps
    found = operator_round_off(
        probes, context.rng(), max(_SMALL_CHANGE * context.rtol, SAFETY * floor)
    )
    limit = max(context.rtol, floor)
    if found.ignored and found.noise <= limit:
        return Measurement(
            found.ignored,
            floor,
            f"The operator rounds: a change of `{found.argument}` that should move its outputs by "
            f"{found.ignored:.0e} of their size leaves them exactly as they were.",
        )
    return Measurement(
        found.noise,
        limit,
        f"The operator's answers jitter by {found.noise:.1e} of their size, where {probes.dtype} "
        f"allows {context.eps:.0e}, so the residual cannot be trusted to {context.rtol:.0e}.",
    )


@for_each_box
def _box_precision(probe: Probe) -> Measurement:
    # Alone, an unstable module may blow up under inputs that are slightly off.
    noises, context = np.nan_to_num(roughness(probe, _NEARBY), posinf=0), probe.context
    try:
        stalled = solved(context).solution.result == twt.RESULTS.stalled
    except Exception:  # which `converges` reports
        stalled = False
    message = (
        f"Its output {probe.member.outputs[noises.argmax()]!r} scatters by {noises.max():.1e} of "
        "its size between almost equal inputs, and the solve stalls. Tighten its own tolerance."
    )
    return Measurement(noises.max(), context.rtol if stalled else math.inf, message)
