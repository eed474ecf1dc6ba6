"""Whether the operator gives one finite, clean answer."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np

import twt
from twt.internal import Wiring, cast

from .._evidence.context import CheckContext
from .._evidence.norms import channel_scale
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
from .limits import ROUND_OFF, SAFETY
from .per_type import for_each_type

_RK4_STABLE = 2.78  # the step times the rate, on the negative real axis
_LARGE_BATCH = 20_000  # rows; the miscompilation needs over 16,384
_MISCOMPILED = 0.01  # the bug is 13% or more, and a GPU's reduced precision about 0.1%
_SOURCE_SAMPLES = 1000
_SMALL_CHANGE = 0.01  # of the solver's tolerance: its last iterations make changes this small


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


@for_each_type
def finite(context: CheckContext, key: str) -> Measurement:
    """The operator's answers are finite on windows of the true trajectory."""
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


def _apart(first: Response, second: Response) -> float:
    return _gap(flatten(second, first), flatten(first, first))


def _gap(a: np.ndarray, b: np.ndarray) -> float:
    """The largest difference. NaN equals NaN here, and is infinitely far from any number."""
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return float(
        np.where(same, 0, np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf)).max(initial=0)
    )


def random_source(context: CheckContext) -> Measurement | None:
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
    return random_source(context) or _repeatable(context)


@for_each_type
def _repeatable(context: CheckContext, key: str) -> Measurement:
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


@for_each_type
def precision(context: CheckContext, key: str) -> Measurement:
    """The operator's round-off lies below the solver's tolerance, and small changes get through."""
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
