"""Recognising a result that is finite and converged, but an artefact of too long a step.

An unstable scheme leaves the final state far out on a mode that is much faster than the step. A few
products with the equations' Jacobian find that mode. Growth that the step resolves is slower.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import nonzero
from .._base.trees import select, subtract, times, without_derivatives, zeros_like
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.system import System

RK4_LIMIT = 2.79  # the step times the rate, up to which RK4 damps a decaying mode
_COUPLING_LIMIT = 1.5  # the same for samples of the coupling: about four to a period
_DOMINANT = 1.5  # a mode this much faster than any module on its own is the coupling's
_LARGE = 0.3  # of a state's range over the run; the lag of a stable scheme is far less
_STILL = 1e-3  # of a state's size: the least range, so that round-off at rest is no motion
# Steps before the end. A state that a jump in the forcing has just left behind fits one of these.
_TIMES = (0.0, 0.5, 1.0)

_States = Mapping[str, Any]  # each (modules, states)


class Modes(NamedTuple):
    """The step times the rate of the fastest mode that the final state lies far out on, or 0."""

    isolated: dict[str, Array]  # of a module under a constant input, by type
    coupled: Array
    of_coupling: Array  # `coupled`, if the modules alone do not explain it

    def defeat_relaxation(self, limits: Mapping[str, float]) -> Bool[Array, ""]:
        """Whether the coupling's samples, or a module's integrator of that limit, is too slow."""
        modules = [self.isolated[key] > limit for key, limit in limits.items()]
        return jnp.stack([self.of_coupling > _COUPLING_LIMIT, *modules]).any()


def unresolved_modes(
    system: System, grid: Grid, x1: _States, ranges: _States, ys: _States
) -> Modes:
    """The modes at the end of `grid`, where the states have moved by `ranges` over the run.

    Feedthrough is held at the inputs that the last outputs `ys` give, which hides its modes.
    """
    system, x1, ranges, ys = without_derivatives((system, x1, ranges, ys))
    modules = Modules(system)
    groups = modules.groups
    scales = {key: nonzero((ranges[key] + _STILL * jnp.abs(x)).max(0)) for key, x in x1.items()}
    step = float(jnp.finfo(modules.dtype).eps) ** (1 / 3)

    def krylov(case: tuple[Array, Array]) -> tuple[_States, Array]:
        """`h f` and three products with `h J`, each scaled to a peak of 1, and those peaks."""
        t, coupled = case

        def product(carry: Any, first: Array) -> Any:
            v, at_x1 = carry
            xs = {key: x + step * scales[key] * v[key] for key, x in x1.items()}
            seen = select(coupled, xs, x1)
            held = modules.couple(t, dict(ys)) if modules.has_feedthrough else dict.fromkeys(groups)
            us = modules.couple(
                t, {key: g.at(seen[key]).outputs(t, held[key]) for key, g in groups.items()}
            )
            rates = {
                key: grid.dt * g.at(xs[key]).rates(t, us[key]) / scales[key]
                for key, g in groups.items()
            }
            at_x1 = select(first, rates, at_x1)
            v = select(first, rates, times(1 / step, subtract(rates, at_x1)))
            peak = jnp.stack([jnp.abs(leaf).max(initial=0) for leaf in v.values()]).max()
            v = times(1 / nonzero(peak), v)
            return (v, at_x1), (v, peak)

        return jax.lax.scan(product, (zeros_like(x1), zeros_like(x1)), np.arange(4) == 0)[1]

    def sizes(case: tuple[Array, Array]) -> dict[str, Array]:
        vectors, peaks = krylov(case)
        return {key: _sizes(v, peaks) for key, v in vectors.items()}

    ts = jnp.asarray(grid.t1 - grid.dt * np.repeat(_TIMES, 2), modules.dtype)
    found = jax.lax.map(sizes, (ts, np.tile([False, True], len(_TIMES))))
    alone = {key: each[::2] for key, each in found.items()}
    coupled = _rate_if_large(jnp.concatenate([each[1::2] for each in found.values()], 2).max(2))
    fastest_module = jnp.stack([_rate(each).max(1) for each in alone.values()]).max(0)
    return Modes(
        isolated={key: _rate_if_large(each).min(0).max() for key, each in alone.items()},
        coupled=coupled.min(),
        of_coupling=jnp.where(coupled > _DOMINANT * fastest_module, coupled, 0).min(),
    )


def _sizes(v: Float[Array, "4 modules states"], peaks: Array) -> Float[Array, "2 modules"]:
    """The sizes of `J f` and `J³ f`."""
    return (jnp.cumprod(peaks)[:, None] * jnp.abs(v).max(2, initial=0))[1::2]


def _rate(sizes: Float[Array, "times 2 ..."]) -> Array:
    # Over two products, since an oscillator's position and velocity swap places in one.
    return jnp.sqrt(sizes[:, 1] / nonzero(sizes[:, 0]))


def _rate_if_large(sizes: Float[Array, "times 2 ..."]) -> Array:
    rate = _rate(sizes)
    return jnp.where(sizes[:, 0] > _LARGE * rate**2, rate, 0)  # `J f` is rate² times the distance
