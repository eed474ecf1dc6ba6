"""The numbers of a system by name, as `ranges` spells them: `"params.mu"`, `"x0[:, 0]"`."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.printable import printable
from .._base.trees import path_name, replaced
from .coupling import Diffusive, Linear
from .delays.taps import Taps, has_delays
from .parameters import is_shared
from .system import System
from .wiring.coupling import Wiring

_INDEXED = re.compile(r"(.+?)\[((?:\s*(?::|-?\d+)\s*,?)+)\]")


class Named(NamedTuple):
    path: tuple[Any, ...]
    value: Any
    shared: bool


def named_leaves(system: System, keep: Callable[[Any], bool]) -> dict[str, Named]:
    """Those of `x0`, `params` and the coupling, under names in which `Shared` does not show."""
    found = {}
    for path, node in jax.tree.leaves_with_path(system, is_leaf=is_shared):
        for rest, leaf in jax.tree.leaves_with_path(node):
            if keep(leaf) and path_name(path[:1]) != "dynamics":
                name = path_name(path + rest[is_shared(node) :])
                found[name] = Named(path=path + rest, value=leaf, shared=is_shared(node))
    return found


def check_ranges(ranges: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(ranges, Mapping):
        raise TypeError(f"`ranges` must map names to (low, high), got {ranges!r:.80}.")
    for name, ends in ranges.items():
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2
        finite = is_pair and all(isinstance(e, numbers.Real) and math.isfinite(e) for e in ends)
        if not (finite and ends[0] <= ends[1]):
            raise ValueError(
                f"The range of {name!r} must be two finite numbers (low, high), got {ends!r:.80}."
            )
    return {str(name): (float(low), float(high)) for name, (low, high) in ranges.items()}


def select(arrays: dict[str, np.ndarray], spelling: str) -> np.ndarray:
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


class Scaled(eqx.Module):
    """Any coupling, with a factor on all inputs."""

    coupling: Any
    factor: Float[Array | np.ndarray, ""]

    def __call__(self, t: Array, ys: PyTree) -> PyTree:
        return jax.tree.map(lambda u: self.factor * u, self.coupling(t, ys))

    @property
    def _has_delays(self) -> bool:
        return has_delays(self)

    def _undelayed(self) -> "Scaled":
        inner = self.coupling
        return replaced(self, coupling=inner._undelayed()) if hasattr(inner, "_undelayed") else self

    def _taps(self) -> Taps:
        taps = self.coupling._taps()
        direct = taps.direct and Scaled(taps.direct, self.factor)
        return replaced(taps, weights=self.factor * taps.weights, direct=direct)


def scaled(coupling: Any, factor: float) -> Any:
    """A coupling that many times as strong. Of a wiring, only the wires between modules change."""

    def times(leaf: Any, by: Any = factor) -> Any:
        return np.asarray(by * np.asarray(leaf), leaf.dtype) if eqx.is_inexact_array(leaf) else leaf

    if type(coupling) is Diffusive:
        return jax.tree.map(times, coupling)
    if type(coupling) is Linear:
        return replaced(coupling, W=jax.tree.map(times, coupling.W))
    if isinstance(coupling, Wiring):
        outputs = sum(count for _, _, count in coupling.modules)
        by = np.where(np.array(coupling.sources, int) < outputs, factor, 1.0)
        return replaced(
            coupling, gains=times(coupling.gains, by), offsets=times(coupling.offsets, by)
        )
    return Scaled(coupling, np.asarray(factor, float))
