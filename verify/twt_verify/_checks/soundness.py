"""Whether the operator gives one finite, clean answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from twt._arrays import cast
from twt._system import is_per_module, is_shared

from .._evidence.bench import Bench, Response, apply, bench
from .._evidence.errors import unit
from .._evidence.ideal import response, stiffness
from .._evidence.noise import digits, flatten, lost_digits
from .._finding import Measurement, Skip
from .._trial import Trial
from .per_type import for_each_type

_ROUND_OFF = 100  # in units of eps, for one window's arithmetic done in another order
_RK4_STABLE = 2.78  # the step times the rate, on the negative real axis


@functools.cache
def _reduction_error() -> float:
    rng = np.random.default_rng(0)
    matrix, rows = rng.normal(size=(3, 3)), rng.normal(size=(20_000, 3))
    found = jax.jit(jax.vmap(lambda row: jnp.sum((matrix @ row) ** 2)))(rows)
    expected = ((rows @ matrix.T) ** 2).sum(1)
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))


def jax_build(trial: Trial) -> Measurement:
    """This JAX compiles a large batched reduction correctly, as 0.10.2 on CPU does not."""
    error = _reduction_error()
    return Measurement(
        error,
        0.01,  # the bug is 13% or more, and a GPU's reduced precision about 0.1%
        f"JAX {jax.__version__} gets a batched sum of squares wrong by {error:.0%} under jit "
        "(jax-ml/jax#39103). Install another version.",
    )


@for_each_type
def finite(trial: Trial, key: str) -> Measurement:
    """The operator's answers are finite on windows of the true trajectory."""
    answer, probes = response(trial, key), bench(trial, key)
    broken = np.array([not np.isfinite(row).all() for row in flatten(answer, answer)])
    message = (
        f"The operator yields NaN or infinity in {broken.sum()} of {len(broken)} windows of the "
        f"true trajectory, first from t = {probes.ts[broken, 0].min(initial=np.inf):.4g}."
    )
    if broken.any() and stiffness(trial, key) > _RK4_STABLE:
        message += (
            f" A step is {stiffness(trial, key):.2g} times the module's fastest time scale, "
            "which is too long for an explicit method."
        )
    return Measurement(int(broken.sum()), 0, message)


def _apart(first: Response, second: Response) -> float:
    gaps = np.abs(flatten(second, first) - flatten(first, first))
    return float(np.nanmax(gaps, initial=0))


@for_each_type
def repeatable(trial: Trial, key: str) -> Measurement:
    """The same call gives the same answer again, also after another call."""
    probes, first = bench(trial, key), response(trial, key)
    probes.steady().run()
    apart = float(np.max([_apart(first, probes.run()) for _ in range(2)]))
    return Measurement(
        apart,
        _ROUND_OFF * trial.eps,
        f"Two calls with the same arguments differ by {apart:.2g} of the outputs' size.",
    )


def _eager(probes: Bench, index: int) -> Response:
    def own(leaf: np.ndarray) -> object:
        return leaf.value if is_shared(leaf) else leaf[index] if is_per_module(leaf) else leaf  # pyright: ignore[reportAttributeAccessIssue]

    params = jax.tree.map(own, probes.params, is_leaf=is_shared)
    arguments = cast((probes.ts[index], probes.x0[index], probes.us[index], params), probes.dtype)
    arguments = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, np.ndarray | np.generic) else a, arguments
    )
    answer = apply(probes.operator, probes.dynamics, *arguments)
    return Response(*jax.tree.map(lambda part: np.asarray(part)[None], answer))


@for_each_type
def compiled_equals_eager(trial: Trial, key: str) -> Measurement:
    """A plain call of the operator agrees with the same call under `jit` and `vmap`."""
    probes, compiled = bench(trial, key), response(trial, key)
    own = Response(*jax.tree.map(lambda part: part[:1], tuple(compiled)))
    apart = float(
        np.nanmax(np.abs(flatten(_eager(probes, 0), compiled) - flatten(own, compiled)), initial=0)
    )
    # Round-off may grow as any small change does, and may flip an adaptive step.
    nudged = probes.but(x0=probes.x0 * (1 + _ROUND_OFF * trial.eps)).run()
    limit = trial.rtol
    if apart > limit and _apart(compiled, probes.run()) == 0:
        noise = digits(probes, trial.rng(), trial.rtol).noise
        limit = max(limit, 10 * _apart(compiled, nudged), _ROUND_OFF * noise)
    return Measurement(
        apart,
        limit,
        f"A plain call differs from the compiled one by {apart:.2g} of the outputs' size. Python "
        "side effects and random draws happen only once under jit.",
    )


@for_each_type
def precision(trial: Trial, key: str) -> Measurement:
    """The operator's round-off lies below the solver's tolerance, and small changes get through."""
    probes, answer = bench(trial, key), response(trial, key)
    if not np.isfinite(answer.ys / unit(answer.ys)).all():
        raise Skip("The operator's values are not finite.")
    floor = _ROUND_OFF * trial.eps
    found = lost_digits(probes, trial.rng(), max(trial.rtol / 100, 10 * floor))
    limit = max(trial.rtol, floor)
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
        f"allows {trial.eps:.0e}, so the residual cannot be trusted to {trial.rtol:.0e}.",
    )
