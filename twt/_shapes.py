"""Tracing the user's functions once, so that a mistake is reported in their terms."""

import jax
from jaxtyping import Array

from ._modules import Modules, label
from ._system import System


def check_shapes(system: System) -> None:
    modules = Modules(system)

    def trace(t: Array) -> None:
        groups = modules.groups
        ys = {key: group.outputs(t) for key, group in groups.items()}
        for key, y in ys.items():
            if y.ndim != 2 or y.size == 0:
                raise ValueError(
                    f"`{label('dynamics', key)}.output` must return shape (outputs,), got "
                    f"{y.shape[1:]}. For a single output, write x[:1] and not x[0]."
                )
        for key, us in modules.couple(t, ys).items():
            came, expected = groups[key].rates(t, us).shape[1:], groups[key].x0.shape[1:]
            if came != expected:
                raise ValueError(
                    f"`{label('dynamics', key)}.field` must return the shape of a state, "
                    f"{expected}, got {came} for an input `u` of shape {us.shape[1:]}."
                )

    jax.eval_shape(trace, jax.ShapeDtypeStruct((), modules.dtype))
