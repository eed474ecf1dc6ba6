"""Learned operators in place of black boxes. The system that results is one in JAX."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.arrays import cast
from .._base.identity import hashable
from .._base.trees import replaced
from .._core.operators.base import AbstractOperator
from .._model.dynamics import Dynamics
from .._model.grid import Grid
from .._model.modules import Modules, label
from .._model.ports import AbstractBox
from .._model.system import System
from .stacking import Mixed, stack, stack_params_of_boxes, stack_params_of_equations


class StandIn(NamedTuple):
    """What a solve runs in place of one module type."""

    dynamics: Dynamics
    x0: Any
    params: PyTree
    operator: AbstractOperator


class AbstractStatefulOperator(AbstractOperator, AbstractBox):
    """A learned operator with a state of its own. It is also a module, with named ports."""

    resumable = False  # it was trained on samples, which hold only one side of a jump

    @abc.abstractmethod
    def _stand_in(
        self, x0: PyTree, params: PyTree, modules: int, grid: Grid, is_module: bool = True
    ) -> StandIn:
        """`x0` and `params` are stacked. Unless it `is_module`, they were meant for another."""


def stacked_values(system: System, key: str) -> tuple[PyTree, PyTree, int]:
    """The stacked `x0` and `params` of one type, and its number of modules."""
    modules = Modules(system)
    member, x0, params = (
        modules.by_type(p)[key] for p in (system.dynamics, system.x0, system.params)
    )
    if isinstance(member, Dynamics):
        return x0 if x0.size else None, stack_params_of_equations(params, len(x0)), len(x0)
    return stack(x0), stack_params_of_boxes(params, len(x0)), len(x0)


def with_stand_ins(
    system: System, grid: Grid, learned: dict[str, AbstractOperator]
) -> tuple[System, dict[str, AbstractOperator]]:
    """The system in which `learned` have replaced their types, and the operators of those types."""
    modules, operators = Modules(system), {}
    members, x0, params = map(modules.by_type, (system.dynamics, system.x0, system.params))
    for key, each in learned.items():
        if isinstance(each, AbstractStatefulOperator):
            _check_ports(each, members[key], key)
            is_module = isinstance(members[key], AbstractStatefulOperator)
            found = each._stand_in(*stacked_values(system, key), grid, is_module)
            inputs, outputs = members[key].inputs, members[key].outputs
            members[key] = replaced(found.dynamics, inputs=inputs or each.inputs, outputs=outputs)
        else:
            found = _for_a_box(each, members[key], key, *stacked_values(system, key))
            members[key] = found.dynamics
        x0[key], params[key], operators[key] = found.x0, found.params, found.operator
    dtype = jax.dtypes.canonicalize_dtype(float)
    for key in members:
        if isinstance(members[key], Dynamics) and Modules(system).has_boxes:
            x0[key] = cast(jnp.asarray(x0[key]), dtype)
        elif key in learned:
            x0[key] = cast(jnp.asarray(x0[key]), modules.dtype)
    parts = {"dynamics": members, "x0": x0, "params": params}
    system = replaced(system, **{name: modules.as_given(part) for name, part in parts.items()})
    return system, operators


def _check_ports(operator: AbstractStatefulOperator, member: Any, key: str) -> None:
    for side in ("inputs", "outputs"):
        trained, found = getattr(operator, side), getattr(member, side)
        if found is None or found == trained:
            continue
        # Other names are harmless, but the same ones in another order are crossed wires.
        if len(found) != len(trained) or any(
            name in found and found[n] != name for n, name in enumerate(trained)
        ):
            raise ValueError(
                f"This surrogate was trained for the {side} {list(trained)}, but "
                f"`{label('dynamics', key)}` has {list(found)}. Train one for this module."
            )


class _TypicalOutput(eqx.Module):
    y0: Any

    def __call__(self, t: Array, x: Array, params: PyTree) -> Array:
        return self.y0


def _for_a_box(
    operator: AbstractOperator, box: Any, key: str, x0: PyTree, params: PyTree, modules: int
) -> StandIn:
    """For an operator that takes the module's own state."""
    if x0 is not None and not eqx.is_array(x0):
        raise ValueError(
            f"The operator {type(operator).__name__} needs each `{label('x0', key)}` to be an "
            "array of numbers, or None."
        )
    if any(isinstance(leaf, Mixed) for leaf in jax.tree.leaves(params)):
        raise ValueError(
            f"`{label('params', key)}` holds values that differ between modules and are no "
            "numbers, which a learned operator cannot see. Give each kind a module type."
        )
    output = _TypicalOutput(getattr(box, "y0", np.zeros(len(box.outputs))))
    return StandIn(
        dynamics=Dynamics(None, output, inputs=box.inputs, outputs=box.outputs),
        x0=np.zeros((modules, 0)) if x0 is None else x0.reshape(modules, -1).astype(float),
        params=hashable(jax.tree.map(_as_jax, params)),
        operator=operator,
    )


def _as_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if eqx.is_array(leaf) else leaf
