"""The coupled system's reference solution."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

import twt
from twt.internal import Modules, cast

from .._compiling import jit_unoptimised, on_host
from .._context import CheckContext, cached, first_sweep_shapes
from .._finding import Skip
from .integrator import finite_samples, integrate_reference

Waveforms = dict[str, np.ndarray]  # module type -> (modules, samples, channels)


class ReferenceSolution(NamedTuple):
    """States, outputs and inputs, for as long as they are finite."""

    ts: np.ndarray
    xs: Waveforms
    ys: Waveforms
    us: Waveforms


def _inputs_and_outputs(system: twt.System, t: Array, xs: dict[str, Array]) -> Any:
    ys = {key: group.at(xs[key]).outputs(t) for key, group in Modules(system).groups.items()}
    return Modules(system).couple(t, ys), ys


def _rate(args: Any, n: Array, theta: Array, xs: dict[str, Array]) -> dict[str, Array]:
    system, ts = args
    h = ts[n + 1] - ts[n]
    t = ts[n] + theta * h
    us, _ = _inputs_and_outputs(system, t, xs)
    return {
        key: h * group.at(xs[key]).rates(t, us[key])
        for key, group in Modules(system).groups.items()
    }


@jit_unoptimised
def _observe(system: twt.System, ts: Any, xs: Waveforms) -> Any:
    return jax.vmap(lambda t, xs: _inputs_and_outputs(system, t, xs), (0, 1), 1)(ts, xs)


def reference_from(context: CheckContext, x0: dict[str, Any]) -> ReferenceSolution:
    grid, system = context.grid, on_host(context.system)
    ts = grid.t0 + (grid.t1 - grid.t0) * np.arange(grid.steps + 1) / grid.steps
    xs = integrate_reference(_rate, (system, ts), on_host(x0), grid.steps)
    with jax.enable_x64(True):
        us, ys = _observe(cast(system, np.float64), ts, xs)
    end = finite_samples((xs, ys, us))
    xs, ys, us = truncate(end, (xs, ys, us))
    return ReferenceSolution(ts=ts[:end], xs=xs, ys=ys, us=us)


def truncate(samples: int, waveforms: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[:, :samples], waveforms)


@cached
def reference_solution(context: CheckContext) -> ReferenceSolution:
    first_sweep_shapes(context)  # wrong shapes are reported there in the user's terms
    found = reference_from(context, context.modules.by_type(context.system.x0))
    if len(found.ts) < 2:
        raise Skip("No reference exists: diffrax cannot take the system through its first step.")
    return found
