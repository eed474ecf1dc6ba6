"""Finding the steps in which the system's explicit dependence on time is too fast for the grid."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import twt
from twt.internal import cast

from ..norms import channel_scale
from ..programs import jit_unoptimised
from .equations import coupled_rate
from .integrator import FINE_STEPS

_DEGREE = 4  # a polynomial of it follows a sine to `_ROUGH`, up to two samples in a period
_ROUGH = 1e-3  # of the forcing's variation within the step
_ROUND_OFF = 1e-12  # of the rate itself
_NEGLIGIBLE = 1e-9  # of a state's size, for its change in one step

_FRACTIONS = (np.arange(FINE_STEPS) + 0.5) / FINE_STEPS  # inside, so a jump on the grid is smooth


class Roughness(NamedTuple):
    """For each step, what no smooth curve explains of the forcing, and when that is largest."""

    size: np.ndarray  # relative to the states, or 0 in a smooth step
    time: np.ndarray


def roughness(system: twt.System, ts: np.ndarray, xs: dict[str, np.ndarray]) -> Roughness:
    """Sample each step's rate `FINE_STEPS` times, with the states held at `xs`."""
    with jax.enable_x64(True):
        args = cast(system, np.float64), ts
        if not _depends_on_time(args, xs):
            return Roughness(size=np.zeros(len(ts) - 1), time=ts[:-1])
        size, where = _misfits(args, xs, {key: channel_scale(x) for key, x in xs.items()})
    return Roughness(size=size, time=ts[:-1] + _FRACTIONS[where] * np.diff(ts))


def _depends_on_time(args: Any, xs: dict[str, np.ndarray]) -> bool:
    def over_a_step(args: Any, x: Any) -> Any:
        at = functools.partial(coupled_rate, args, jnp.array(0), xs=x)
        return jax.vmap(at, out_axes=None)(jnp.asarray(_FRACTIONS))

    try:
        eqx.filter_eval_shape(over_a_step, args, {key: x[:, 0] for key, x in xs.items()})
    except ValueError:  # with which `vmap` refuses to drop an axis that the result has
        return True
    return False


@jit_unoptimised
def _misfits(args: Any, xs: dict[str, Array], scales: dict[str, Array]) -> tuple[Array, Array]:
    smooth = np.linalg.qr(np.vander(_FRACTIONS - 0.5, _DEGREE + 1))[0]

    def misfit(rates: Array, scale: Array) -> Array:
        rates = (rates / scale).reshape(FINE_STEPS, -1)
        rest = jnp.abs(rates - smooth @ (smooth.T @ rates))
        limit = _ROUGH * jnp.ptp(rates, 0) + _ROUND_OFF * jnp.abs(rates).max(0) + _NEGLIGIBLE
        return jnp.where(rest > limit, rest, 0).max(1)

    def in_step(n: Array) -> tuple[Array, Array]:
        x = {key: each[:, n] for key, each in xs.items()}
        rates = jax.vmap(lambda theta: coupled_rate(args, n, theta, x))(_FRACTIONS)
        sizes = jnp.stack([misfit(rates[key], scales[key]) for key in rates]).max(0)
        return sizes.max(), sizes.argmax()

    return jax.lax.map(in_step, jnp.arange(len(args[1]) - 1))


def sampled_rate(args: Any, n: Array, theta: Array, xs: dict[str, Array]) -> dict[str, Array]:
    """`coupled_rate`, with the forcing of a rough step interpolated as a fixed-step scheme sees it.

    That is from the two samples, or with `midpoint` also from halfway between them.
    """
    *system_and_ts, rough, midpoint = args
    bubble = midpoint * 2 * theta * (1 - theta)
    weights = jnp.stack([1 - theta - bubble, 2 * bubble, theta - bubble])
    fractions = jnp.where(rough[n], jnp.array([0.0, 0.5, 1.0]), theta)
    rates = jax.vmap(lambda each: coupled_rate(system_and_ts, n, each, xs))(fractions)
    return {key: jnp.tensordot(weights, rate, 1) for key, rate in rates.items()}
