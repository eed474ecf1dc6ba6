"""A system's modules, grouped by type."""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.arrays import cast, refuse_complex, refuse_units
from .._base.precision import full_precision
from .dynamics import Dynamics
from .group import ModuleGroup
from .ports import AbstractBox
from .widths import Widths, port_widths

SINGLE_TYPE = ""  # the key of the module type in a system that has only one


class _SystemFields(Protocol):
    dynamics: Any
    x0: Any
    params: PyTree
    coupling: Callable[..., Any]


def label(name: str, key: str) -> str:
    """How a message spells the part of argument `name` that belongs to one module type."""
    return name if key == SINGLE_TYPE else f"{name}[{key!r}]"


def check_names(names: tuple[str, ...] | None, found: int, key: str, ports: str) -> None:
    """Raise unless the module declares `found` of its `"inputs"` or `"outputs"`, or none."""
    if names is not None and len(names) != found:
        source = "the coupling gives it" if ports == "inputs" else "its `output` returns"
        raise ValueError(
            f"`{label('dynamics', key)}` declares the {ports} {list(names)}, but {source} {found}."
        )


class Modules:
    """A view of a system in which everything is a dict by module type, even if there is one."""

    def __init__(self, system: _SystemFields) -> None:
        self._system = system

    def by_type(self, value: Any, name: str = "value") -> dict[str, Any]:
        """`value`, which is in the user's form, as a dict. Messages call it `name`."""
        if not isinstance(self._system.dynamics, dict):
            return {SINGLE_TYPE: value}
        keys = sorted(self._system.dynamics)
        if not keys:
            raise ValueError("`dynamics` must hold at least one module type, got an empty dict.")
        if not isinstance(value, dict) or set(value) != set(keys):
            came = f"keys {list(value)}" if isinstance(value, dict) else type(value).__name__
            raise ValueError(
                f"`{name}` must be a dict with the keys {keys} of `dynamics`, got {came}."
            )
        return {key: value[key] for key in keys}

    def as_given(self, values: dict[str, Any]) -> Any:
        """The inverse of `by_type`."""
        return values if isinstance(self._system.dynamics, dict) else values[SINGLE_TYPE]

    @property
    def has_boxes(self) -> bool:
        members = self.by_type(self._system.dynamics).values()
        return any(isinstance(member, AbstractBox) for member in members)

    @property
    def is_an_ode(self) -> bool:
        """Whether the system is `x' = f(t, x)` for a known `f`."""
        return all(
            isinstance(each, Dynamics) and each.field is not None and not each.feedthrough
            for each in self.by_type(self._system.dynamics).values()
        )

    @property
    def has_feedthrough(self) -> bool:
        return any(member.feedthrough for member in self.by_type(self._system.dynamics).values())

    @property
    def output_names(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """Each type that names its outputs, with those names."""
        members = self.by_type(self._system.dynamics).items()
        return tuple((key, member.outputs) for key, member in members if member.outputs)

    @property
    def dtype(self) -> Any:
        """The precision of a solve."""
        return jnp.result_type(*jax.tree.leaves(self._system.x0))

    @property
    def groups(self) -> dict[str, ModuleGroup]:
        """The modules of each type, in `dtype`."""
        dynamics, x0, params = (
            self.by_type(getattr(self._system, name), name) for name in ("dynamics", "x0", "params")
        )
        return {
            key: cast(
                ModuleGroup(dynamics=dynamics[key], x0=x0[key], params=params[key]), self.dtype
            )
            for key in dynamics
        }

    def feedthrough_inputs(self) -> Widths:
        """The number of inputs of each type. It holds only for those with feedthrough."""
        groups = self.groups

        def inputs_for(outputs: Widths) -> Widths:
            ys = {
                key: jax.ShapeDtypeStruct((len(groups[key].x0), width), self.dtype)
                for key, width in outputs.items()
            }
            time = jax.ShapeDtypeStruct((), self.dtype)
            us = jax.eval_shape(lambda t, ys: self.couple(t, ys, ignoring_delays=True), time, ys)
            return {key: u.shape[1] for key, u in us.items()}

        if all(g.dynamics.inputs is not None for g in groups.values() if g.dynamics.feedthrough):
            return {key: len(group.dynamics.inputs or ()) for key, group in groups.items()}
        return port_widths(groups, inputs_for)[0]

    def first_guess(self, t: Array, groups: dict[str, ModuleGroup]) -> dict[str, Array]:
        """The outputs of `groups`, or with feedthrough those for zero inputs."""
        inputs = self.feedthrough_inputs()
        return {key: group.first_guess(t, inputs[key]) for key, group in groups.items()}

    @full_precision
    def couple(
        self, t: Array, ys: dict[str, Array], *, ignoring_delays: bool = False
    ) -> dict[str, Array]:
        """The inputs of all modules at one instant. Delays may be ignored for shapes and sizes."""
        coupling = cast(self._system.coupling, self.dtype)
        if ignoring_delays and hasattr(coupling, "_undelayed"):
            coupling = coupling._undelayed()
        us = self.by_type(coupling(t, self.as_given(ys)), "coupling(t, ys)")
        return {key: jnp.asarray(u, self.dtype) for key, u in self.checked_inputs(us, ys).items()}

    @staticmethod
    def checked_inputs(us: dict[str, Any], ys: dict[str, Any]) -> dict[str, Any]:
        """What the coupling returned for the outputs `ys`."""
        for key, u in us.items():
            refuse_units(u, label("coupling(t, ys)", key))
            refuse_complex(u, label("coupling(t, ys)", key))
            if not eqx.is_array(u) or u.ndim != 2 or len(u) != len(ys[key]):
                raise ValueError(
                    f"`{label('coupling(t, ys)', key)}` must be an array of shape ({len(ys[key])}, "
                    "inputs), one row for each module, got "
                    f"{getattr(u, 'shape', type(u).__name__)}."
                )
        return us
