"""Operators that the solver cannot converge with."""

import jax.numpy as jnp

import twt

from .operators import CUBIC, END
from .registry import fault


@fault(
    "contraction", "end", vary=lambda specimen: {"system": specimen.overdriven()}, without="spiking"
)
def same_instant_gain_above_one(*args):
    return END(*args)


@fault(
    "contraction",
    vary=lambda s: {"system": s.build(3.0), "window": 64, "solver": twt.Picard(max_steps=8)},
    without="oscillating",
)
def window_too_long_for_its_budget(*args):
    return CUBIC(*args)


@fault(
    "contraction", learned=True, vary=lambda specimen: {"solver": twt.Picard()}, without="two_types"
)
def learned_gain_on_ripples(dynamics, ts, x0, us, params):
    ys, x1 = CUBIC(dynamics, ts, x0, us, params)
    return ys.at[2:-2].add(jnp.diff(us[:, :1], 4, axis=0)), x1
