"""The number of inputs of a module with feedthrough, if it does not name them.

The coupling's shapes follow from the outputs', and those from the inputs'. So widths are tried.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp

from .group import ModuleGroup

_MOST_INPUTS = 32
_ROUNDS = 3  # from outputs to inputs and back, within which a width must repeat
_MISFIT = (TypeError, ValueError, IndexError)  # what JAX and Python raise for a wrong shape

Widths = dict[str, int]


def port_widths(
    groups: Mapping[str, ModuleGroup], inputs_for: Callable[[Widths], Widths]
) -> tuple[Widths, Widths]:
    """The numbers of inputs and outputs by type. `inputs_for` maps the latter to the former."""
    first_error = None
    for fewest in range(1, _MOST_INPUTS + 1):
        try:
            outputs = {key: _first_that_fits(group, fewest) for key, group in groups.items()}
            for _ in range(_ROUNDS):
                inputs = inputs_for(outputs)
                before = outputs
                outputs = {key: _outputs(group, inputs[key]) for key, group in groups.items()}
                if outputs == before:
                    return inputs, outputs
            raise ValueError("The numbers of inputs and outputs grow with each other.")
        except _MISFIT as error:
            if not any(map(_is_open, groups.values())):
                raise
            first_error = first_error or error
    assert first_error is not None
    first_error.add_note(
        "No number of inputs suits both the coupling and `output(t, x, u, params)`. Name them with "
        "twt.Dynamics(..., inputs=[...])."
    )
    raise first_error


def _is_open(group: ModuleGroup) -> bool:
    return group.dynamics.feedthrough and group.dynamics.inputs is None


def _first_that_fits(group: ModuleGroup, fewest: int) -> int:
    if not _is_open(group):
        return _outputs(group, len(group.dynamics.inputs or ()))
    for inputs in range(fewest, _MOST_INPUTS + 1):
        try:
            return _outputs(group, inputs)
        except _MISFIT:
            continue
    return _outputs(group, fewest)  # which raises


def _outputs(group: ModuleGroup, inputs: int) -> int:
    def outputs() -> jax.Array:
        us = jnp.zeros((len(group.x0), inputs), group.x0.dtype)
        return group.outputs(jnp.zeros((), us.dtype), us)

    shape = jax.eval_shape(outputs).shape
    return (
        shape[1] if len(shape) > 1 else 1
    )  # a wrong shape is named where the equations are traced
