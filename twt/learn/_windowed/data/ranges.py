"""The family of systems that training draws from."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...._base.trees import path_name
from ...._model.modules import Modules
from ...._model.ranges import Scaled, named_leaves, select
from ...._model.system import System

_MARGIN = 0.15  # how far a default range reaches beyond the given values, relative to their size
_STRENGTH = (0.0, 1.25)  # from zero, so that the uncoupled baseline is covered too
_GAP = 0.1  # share of a stated range that may stay empty at either end
_CHANCE = 20  # n uniform draws leave a gap of 20 / n about once in a billion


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


def substitute(system: System, values: dict[str, Array]) -> System:
    """`system` with the drawn `values` in place of its own."""
    by_path = {
        slot.path: values[name] for name, slot in named_leaves(system, eqx.is_inexact_array).items()
    }
    drawn = jax.tree.map_with_path(lambda path, leaf: by_path.get(path, leaf), system)
    return eqx.tree_at(lambda s: s.coupling, drawn, Scaled(drawn.coupling, values["coupling"]))


def resolve(
    system: System, stated: Mapping[str, tuple[float, float]], spreads: dict[str, Array]
) -> Ranges:
    """The `stated` ranges, and for the rest ranges that surround `system`.

    `spreads` holds, for each module type, how far each state moves in a run of the given system.
    """
    states = jax.tree.leaves_with_path({"x0": Modules(system).as_given(spreads)})
    moves = {path_name(path): spread for path, spread in states}
    bounds = {"coupling": np.array(_STRENGTH)}
    for name, slot in named_leaves(system, eqx.is_inexact_array).items():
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
        select(bounds, name)[...] = ends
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
        values = select(kept, name)
        gap = (high - low) * max(_GAP, _CHANCE / values.size)
        reached = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
        if low < high and (reached[0] > low + gap or reached[1] < high - gap):
            raise ValueError(
                f"The data cover {name!r} only from {reached[0]:.3g} to {reached[1]:.3g}, not from "
                f"{low:.3g} to {high:.3g}: the other runs reached NaN or infinity. Narrow that "
                "range, or raise `substeps` if the system is stiff there."
            )
