"""The family of systems that training draws from."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ...._base.printable import printable
from ...._base.trees import path_name
from ...._model.modules import Modules
from ...._model.parameters import Shared
from ...._model.system import System

_MARGIN = 0.15  # how far a default range reaches beyond the given values, relative to their size
_STRENGTH = (0.0, 1.25)  # from zero, so that the uncoupled baseline is covered too
_GAP = 0.1  # share of a stated range that may stay empty at either end
_CHANCE = 20  # n uniform draws leave a gap of 20 / n about once in a billion
_INDEXED = re.compile(r"(.+?)\[((?:\s*(?::|-?\d+)\s*,?)+)\]")


class Ranges(eqx.Module):
    """Elementwise bounds for the floating-point arrays of a system, by name.

    `"coupling"` is a factor on all inputs, which suits a coupling that is any function.
    """

    low: dict[str, Float[Array, "..."]]
    high: dict[str, Float[Array, "..."]]

    def draw(self, key: PRNGKeyArray) -> dict[str, Array]:
        keys = jax.random.split(key, len(self.low))
        return {
            name: jax.random.uniform(key, low.shape, low.dtype, low, self.high[name])
            for key, (name, low) in zip(keys, sorted(self.low.items()), strict=True)
        }


class _DrawnArray(NamedTuple):
    path: tuple[Any, ...]
    value: Array
    shared: bool


def _drawn_arrays(system: System) -> dict[str, _DrawnArray]:
    """The arrays that can be drawn, under names in which `Shared` does not show."""
    slots = {}
    for path, node in jax.tree.leaves_with_path(system, is_leaf=lambda x: isinstance(x, Shared)):
        shared = isinstance(node, Shared)
        for rest, leaf in jax.tree.leaves_with_path(node):
            if eqx.is_inexact_array(leaf) and path_name(path[:1]) != "dynamics":
                slots[path_name(path + rest[shared:])] = _DrawnArray(
                    path=path + rest, value=leaf, shared=shared
                )
    return slots


def substitute(system: System, values: dict[str, Array]) -> System:
    """`system` with the drawn `values` in place of its own."""
    by_path = {slot.path: values[name] for name, slot in _drawn_arrays(system).items()}
    drawn = jax.tree.map_with_path(lambda path, leaf: by_path.get(path, leaf), system)
    return eqx.tree_at(lambda s: s.coupling, drawn, _Scaled(drawn.coupling, values["coupling"]))


class _Scaled(eqx.Module):
    coupling: Any
    factor: Float[Array, ""]

    def __call__(self, t: Array, ys: PyTree) -> PyTree:
        return jax.tree.map(lambda u: self.factor * u, self.coupling(t, ys))


def resolve(
    system: System, stated: Mapping[str, tuple[float, float]], spreads: dict[str, Array]
) -> Ranges:
    """The `stated` ranges, and for the rest ranges that surround `system`.

    `spreads` holds, for each module type, how far each state moves in a run of the given system.
    """
    states = jax.tree.leaves_with_path({"x0": Modules(system).as_given(spreads)})
    moves = {path_name(path): spread for path, spread in states}
    bounds = {"coupling": np.array(_STRENGTH)}
    for name, slot in _drawn_arrays(system).items():
        value = low = high = np.asarray(slot.value, float)
        if not name.startswith("coupling"):
            if value.ndim and not slot.shared:
                low, high = value.min(axis=0), value.max(axis=0)
            if name in moves:
                margin = _MARGIN * np.maximum(high - low, moves[name])
                low, high = low - margin, high + margin
            else:  # no parameter changes sign
                low, high = low - _MARGIN * abs(low), high + _MARGIN * abs(high)
        bounds[name] = np.stack([np.broadcast_to(end, value.shape) for end in (low, high)], -1)
    if any(name.startswith("coupling.") for name in stated):
        bounds["coupling"][:] = 1
    for name, ends in stated.items():
        _select(bounds, name)[...] = ends
    low, high = (
        {name: jnp.asarray(ends[..., side], jnp.float32) for name, ends in bounds.items()}
        for side in (0, 1)
    )
    return Ranges(low=low, high=high)


def check_reached(
    stated: Mapping[str, np.ndarray],
    drawn: Mapping[str, Float[np.ndarray, "systems ..."]],
    usable: Bool[np.ndarray, "systems modules"],
) -> None:
    """Raise if the runs that were discarded took an end of a stated range with them."""
    kept = {}
    for name, values in drawn.items():
        per_module = values.shape[:2] == usable.shape and not name.startswith("coupling")
        mask = usable if per_module else usable.any(axis=1)
        kept[name] = np.moveaxis(np.where(mask.T, values.T, np.nan).T, 0, -1)
    for name, (low, high) in stated.items():
        values = _select(kept, name)
        gap = (high - low) * max(_GAP, _CHANCE / values.size)
        reached = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
        if low < high and (reached[0] > low + gap or reached[1] < high - gap):
            raise ValueError(
                f"The data cover {name!r} only from {reached[0]:.3g} to {reached[1]:.3g}, not from "
                f"{low:.3g} to {high:.3g}: the other runs reached NaN or infinity. Narrow that "
                "range, or raise `substeps` if the system is stiff there."
            )


def _select(arrays: dict[str, np.ndarray], spelling: str) -> np.ndarray:
    """The view that a name such as `x0[:, 0]` means, of arrays with one more, trailing axis."""
    match = None if spelling in arrays else _INDEXED.fullmatch(spelling)
    name, parts = (match[1], re.findall(r":|-?\d+", match[2])) if match else (spelling, [])
    if name not in arrays:
        raise ValueError(
            f"`ranges` names {spelling!r}, which this system lacks. It has {sorted(arrays)}; each "
            "may take an index of integers and colons, as in 'x0[:, 0]'."
        )
    try:
        return arrays[name][*(slice(None) if p == ":" else int(p) for p in parts), ..., :]
    except IndexError:
        raise ValueError(
            f"`ranges` names {spelling!r}, but {printable(name)} has shape "
            f"{arrays[name].shape[:-1]}."
        ) from None
