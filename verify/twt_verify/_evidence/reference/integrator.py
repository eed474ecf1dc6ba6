"""Integration by diffrax, accurate enough to serve as the reference."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from twt.internal import cast

from ..programs import jit_unoptimised
from .block_gmres import BlockGMRES

# (args, step, fraction of that step, states) -> the states' change per step
Rate = Callable[[PyTree, Array, Array, PyTree], PyTree]

_TIME_AXIS = 1  # of a waveform, after the modules
REFERENCE_ACCURACY = 1e-10  # what the tolerances below deliver over a window


FINE_STEPS = 128  # at least, in a step whose forcing is rough, so that no pulse is stepped over
_ROUGH_ATTEMPTS = 600  # in such a step: those, and a few jumps to cross
_MOST_DENSE_STATES = 400  # beyond which an implicit step does without a dense Jacobian
_MOST_BLOCK_ENTRIES = 5e7  # in the modules' own Jacobians, each of which is dense
_SHORTEST = 1e-15  # of a step: the round-off of its clock, reached where the solution blows up
_LONG_RUN = 2e8  # attempts times states that are worth spending on a last try


class _Method(NamedTuple):
    solver: str
    tolerance: float
    most_attempts: int  # in one step of the grid; also the spare ones of a run, which cross jumps
    mean_attempts: int  # over all steps


# More attempts than this mean stiffness, or a solution far faster than the grid.
_EXPLICIT = _Method(solver="explicit", tolerance=1e-12, most_attempts=2000, mean_attempts=12)
_IMPLICIT = _Method(solver="implicit", tolerance=1e-10, most_attempts=50_000, mean_attempts=100)
_MATRIX_FREE = _IMPLICIT._replace(solver="matrix-free")


def _solver(kind: str) -> Any:
    import diffrax
    import optimistix as optx

    if kind != "matrix-free":
        return diffrax.Dopri8() if kind == "explicit" else diffrax.Kvaerno5()
    # Newton, since diffrax's own chord method cannot carry a matrix-free Jacobian between stages.
    newton = diffrax.with_stepsize_controller_tols(optx.Newton)(linear_solver=BlockGMRES())
    return diffrax.Kvaerno5(root_finder=newton)


def integrate_reference(rate: Rate, args: PyTree, x0: PyTree, rough: np.ndarray) -> PyTree:
    """States as `(modules, steps + 1, states)` in float64, and NaN from where it had to give up.

    `rough` says for each step whether its forcing may hold a pulse.
    """
    attempts = []
    with jax.enable_x64(True):
        args, x0 = cast((args, x0), np.float64)
        for method, budget in _methods(jax.tree.leaves(x0), rough):
            attempts.append(_integrate(rate, args, x0, rough, method, np.array(budget)))
            if finite_samples(attempts[-1]) > len(rough):
                break
    return max(attempts, key=finite_samples)


def _methods(x0: list[np.ndarray], rough: np.ndarray) -> Iterator[tuple[_Method, int]]:
    """What to try in turn, each with the attempts that it may spend on the whole run."""

    def budget(method: _Method) -> int:
        extra = _ROUGH_ATTEMPTS * int(rough.sum())
        return method.most_attempts + method.mean_attempts * len(rough) + extra

    states = sum(leaf.size for leaf in x0)
    yield _EXPLICIT, budget(_EXPLICIT)
    if states <= _MOST_DENSE_STATES:
        yield _IMPLICIT, budget(_IMPLICIT)
    elif sum(leaf.size * leaf.shape[1] for leaf in x0) <= _MOST_BLOCK_ENTRIES:
        yield _MATRIX_FREE, budget(_MATRIX_FREE)
    yield (
        _EXPLICIT,
        int(min(_LONG_RUN / max(states, _MOST_DENSE_STATES), _EXPLICIT.most_attempts * len(rough))),
    )


def finite_samples(waveforms: PyTree) -> int:
    """How many samples precede the first NaN or infinity."""
    finite = [np.isfinite(leaf).all(axis=(0, 2)) for leaf in jax.tree.leaves(waveforms)]
    return int(np.cumprod(np.all(finite, axis=0)).sum())


@jit_unoptimised
def _integrate(
    rate: Rate, args: PyTree, x0: PyTree, rough: Array, method: _Method, budget: Array
) -> PyTree:
    import diffrax  # here, since a run that finds this program stored saves half a second

    # Each step is solved alone, so that no jump on the grid is crossed, and in units of the states'
    # size so far, so that one tolerance suits every unit.
    def step(carry: Any, n: Array) -> Any:
        x, peaks, steps_left = carry
        ahead = jax.vmap(lambda theta: rate(args, n, theta, x))(jnp.array([0.0, 0.5, 1.0]))
        peaks = jax.tree.map(lambda p, x: jnp.fmax(p, jnp.abs(x).max(0)), peaks, x)
        sizes = jax.tree.map(lambda p, d: jnp.where(p > 0, p, jnp.abs(d).max((0, 1))), peaks, ahead)
        largest = jnp.max(jnp.concatenate(jax.tree.leaves(sizes)))
        sizes = jax.tree.map(lambda s: jnp.where(s > 0, s, 1e-6 * largest + 1e-100), sizes)

        def scaled(theta: Any, z: PyTree, _: None) -> PyTree:
            change = rate(
                args, n, jnp.clip(theta, 1e-13, 1 - 1e-13), jax.tree.map(jnp.multiply, z, sizes)
            )
            return jax.tree.map(jnp.divide, change, sizes)

        # Not through `dt0` and `t1`: diffrax checks those by a callback, which no cache can hold.
        longest = jnp.where(rough[n], 1 / FINE_STEPS, 1.0)
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(scaled),
            _solver(method.solver),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=jax.tree.map(jnp.divide, x, sizes),
            stepsize_controller=diffrax.PIDController(
                method.tolerance,
                method.tolerance,
                dtmin=_SHORTEST,
                dtmax=longest,
                force_dtmin=False,
            ),
            adjoint=diffrax.ForwardMode(),  # the plainest loop
            max_steps=method.most_attempts,
            throw=False,
        )
        sound = solution.result == diffrax.RESULTS.successful
        x = jax.tree.map(lambda z, s: jnp.where(sound, z[0] * s, jnp.nan), solution.ys, sizes)
        steps_left = jnp.where(sound, steps_left - solution.stats["num_steps"], 0)
        return (x, peaks, steps_left), x

    def given_up(carry: Any, n: Array) -> Any:
        return carry, jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), carry[0])

    # From NaN, diffrax would spend all of its attempts on each later step.
    def step_if_possible(carry: Any, n: Array) -> Any:
        return jax.lax.cond(carry[2] > 0, step, given_up, carry, n)

    peaks = jax.tree.map(lambda x: jnp.zeros_like(x[0]), x0)
    _, later = jax.lax.scan(step_if_possible, (x0, peaks, budget), jnp.arange(len(rough)))
    time_major = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), x0, later)
    return jax.tree.map(lambda xs: jnp.moveaxis(xs, 0, _TIME_AXIS), time_major)
