"""The coupled system as one ordinary differential equation."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

import twt
from twt.internal import Modules

from ..programs import jit_unoptimised

Waveforms = dict[str, np.ndarray]  # module type -> (modules, samples, channels)


def _inputs_and_outputs(system: twt.System, t: Array, xs: dict[str, Array]) -> Any:
    ys = {key: group.at(xs[key]).outputs(t) for key, group in Modules(system).groups.items()}
    return Modules(system).couple(t, ys), ys


def coupled_rate(args: Any, n: Array, theta: Array, xs: dict[str, Array]) -> dict[str, Array]:
    system, ts = args
    h = ts[n + 1] - ts[n]
    t = ts[n] + theta * h
    us, _ = _inputs_and_outputs(system, t, xs)
    return {
        key: h * group.at(xs[key]).rates(t, us[key])
        for key, group in Modules(system).groups.items()
    }


@jit_unoptimised
def observe(system: twt.System, ts: Any, xs: Waveforms) -> Any:
    return jax.vmap(lambda t, xs: _inputs_and_outputs(system, t, xs), (0, 1), 1)(ts, xs)
