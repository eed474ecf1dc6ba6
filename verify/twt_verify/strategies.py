"""Hypothesis strategies, to run an operator over many states, parameters and couplings.

They vary values and keep shapes, so that nothing compiles again. A failing example shrinks towards
the system given, and is printed as code. Compilation needs `hypothesis.settings(deadline=None)`.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from hypothesis import note
from hypothesis import strategies as st

import twt
from twt.internal import (
    Modules,
    Scaled,
    Wiring,
    check_count,
    check_ranges,
    named_leaves,
    scaled,
    select,
)

from ._case import Case

__all__ = ["cases", "graphs", "systems"]

_Ranges = Mapping[str, tuple[float, float]]

_LEVELS = 100  # values are drawn from so many levels each way, which shrink well and print short
_FACTOR = "coupling"  # the name of a factor on it
_DELAYS = "coupling.delays"  # which vary only within a stated range, since they have bounds


def _fractions(draw: st.DrawFn, shape: tuple[int, ...]) -> np.ndarray:
    levels = [draw(st.integers(-_LEVELS, _LEVELS)) for _ in range(math.prod(shape))]
    return np.reshape(levels, shape) / _LEVELS


def _within(draw: st.DrawFn, given: float, low: float, high: float) -> float:
    """It shrinks towards `given`, or to the end of the range that is nearer to that."""
    start, step = min(max(given, low), high), (high - low) / (2 * _LEVELS)
    if not step:
        return start
    level = draw(st.integers(math.floor((low - start) / step), math.ceil((high - start) / step)))
    return min(max(float(f"{start + level * step:.12g}") if level else start, low), high)


@st.composite
def graphs(draw: st.DrawFn, modules: int, *, strength: float = 1.0) -> twt.Linear:
    """Diffusive couplings on random directed graphs, for Hypothesis.

    They shrink towards a ring of half the strength, so that a draw without coupling is rare.

    Args:
        modules: The number of modules.
        strength: The largest weight of an edge.

    Returns:
        A strategy of couplings.
    """
    ring = np.roll(np.eye(check_count(modules, "modules")), 1, axis=1)
    weights = strength * np.clip(ring / 2 + _fractions(draw, ring.shape), 0, 1)
    np.fill_diagonal(weights, 0)
    return twt.Linear(weights - np.diag(weights.sum(1)))


def systems(
    like: twt.System,
    *,
    spread: float = 0.5,
    couplings: st.SearchStrategy[Any] | None = None,
    ranges: _Ranges | None = None,
) -> st.SearchStrategy[twt.System]:
    """Systems with the dynamics of `like`, and other numbers.

    Args:
        like: The system to vary.
        spread: Each number in `params` and the coupling changes by up to this fraction of itself,
            and each initial state by up to this fraction of its largest value over the modules.
            It applies to what `ranges` does not name.
        couplings: A strategy for the coupling, such as `graphs(modules)`, in place of that.
        ranges: `(low, high)` to draw from, by name, as in `twt.learn.Recipe`: `"params.mu"`,
            `"x0[:, 0]"`, `"coupling.k"`, or `"coupling"` for a factor on the coupling. Naming the
            coupling or a part of it keeps the rest of it as it is.

    Returns:
        A strategy of systems.

    Raises:
        ValueError: `ranges` names something that the system lacks.
    """
    if not isinstance(like, twt.System):
        raise TypeError(f"`like` must be a twt.System, got {like!r:.80}.")
    stated, leaves = check_ranges({} if ranges is None else ranges), _numbers(like, couplings)
    given = {name: np.asarray(each.value, float) for name, each in leaves.items()}
    given[_FACTOR] = np.array(1.0)
    bounds = {name: np.full((*value.shape, 2), np.nan) for name, value in given.items()}
    for name, ends in stated.items():
        for spelling in _in_each_box(name, like, leaves) or [name]:
            select(bounds, spelling)[...] = ends
    keeps_coupling = any(name.startswith(_FACTOR) for name in stated)

    @st.composite
    def varied(draw: st.DrawFn) -> twt.System:
        # First, so that one step of shrinking finds out whether the named numbers suffice.
        varies_the_rest = spread and (not stated or draw(st.booleans()))
        values = {name: value.copy() for name, value in given.items()}
        for name, value in values.items():
            for index in map(tuple, np.argwhere(~np.isnan(bounds[name][..., :1]))[:, :-1]):
                value[index] = _within(draw, float(value[index]), *bounds[name][index].tolist())
        for name in leaves if varies_the_rest else ():
            if name != _DELAYS and not (keeps_coupling and name.startswith(_FACTOR)):
                free, size = np.isnan(bounds[name][..., 0]), _size(name, given[name])
                values[name][free] += spread * size[free] * _fractions(draw, (int(free.sum()),))
        by_path = {each.path: _like(each.value, values[name]) for name, each in leaves.items()}
        new = jax.tree.map_with_path(lambda path, leaf: by_path.get(path, leaf), like)
        coupling = new.coupling if couplings is None else draw(couplings)
        if _FACTOR in stated:
            coupling = scaled(coupling, float(values[_FACTOR]))
            note(f"The factor on the coupling is {values[_FACTOR]:.6g}.")
        system = twt.System(like.dynamics, new.x0, new.params, coupling)
        note(f"system = {_as_code(system)}")
        return system

    return varied()


def _numbers(like: twt.System, couplings: Any) -> dict[str, Any]:
    """What can vary. The times of a wiring's signals stay, and so do its gains and offsets."""
    found = named_leaves(like, lambda leaf: eqx.is_inexact_array(leaf) or type(leaf) is float)
    is_fixed = couplings is not None or isinstance(like.coupling, Wiring)

    def varies(name: str, value: Any) -> bool:
        if name.startswith(_FACTOR) and (is_fixed or type(value) is float):  # which would compile
            return False
        return not np.iscomplexobj(value) and np.size(value) > 0

    return {name: each for name, each in found.items() if varies(name, each.value)}


def _in_each_box(spelling: str, like: twt.System, names: Collection[str]) -> list[str]:
    """Black boxes have an entry each, so `params.tank.area` stands for `params.tank.0.area`, …"""
    for key, member in Modules(like).by_type(like.dynamics).items():
        for part in () if isinstance(member, twt.Dynamics) else ("x0", "params"):
            if spelling.startswith(head := f"{part}.{key}" if key else part):
                count, rest = len(Modules(like).by_type(like.x0)[key]), spelling[len(head) :]
                spellings = [f"{head}.{n}{rest}" for n in range(count)]
                if found := [each for each in spellings if each.partition("[")[0] in names]:
                    return found
    return []


def _size(name: str, value: np.ndarray) -> np.ndarray:
    is_states = name.startswith("x0") and value.ndim == 2
    return np.broadcast_to(np.abs(value).max(0), value.shape) if is_states else value


def _like(original: Any, value: np.ndarray) -> Any:
    return float(value) if isinstance(original, float) else value.astype(original.dtype)


def cases(
    like: Case,
    *,
    spread: float = 0.5,
    couplings: st.SearchStrategy[Any] | None = None,
    ranges: _Ranges | None = None,
) -> st.SearchStrategy[Case]:
    """Variations of a case, for Hypothesis. They have no baseline.

    Args:
        like: The case whose system is varied.
        spread: As for `systems`.
        couplings: As for `systems`.
        ranges: As for `systems`.

    Returns:
        A strategy of cases.

    Examples:
        ```py
        @hypothesis.given(strategies.cases(case, ranges={"coupling": (0, 2)}))
        def test_nearby_systems(case):
            assert twt_verify.verify(case, select="error_budget").passed
        ```
    """
    if not isinstance(like, Case):
        raise TypeError(f"`like` must be a twt_verify.Case, got {like!r:.80}.")
    varied = systems(like.system, spread=spread, couplings=couplings, ranges=ranges)
    return varied.map(lambda system: dataclasses.replace(like, system=system, baseline=None))


def _as_code(system: twt.System) -> str:
    """An expression for `system`, in terms of the `system` that it varies."""
    parts = (
        f"{name}={_literal(getattr(system, name), f'system.{name}')}"
        for name in ("x0", "params", "coupling")
    )
    return f"twt.System(system.dynamics, {', '.join(parts)})"


def _literal(value: Any, original: str) -> str:
    if eqx.is_array(value):
        return f"np.array({value.tolist()}, '{value.dtype}')"
    if isinstance(value, twt.Shared):
        return f"twt.Shared({_literal(value.value, original + '.value')})"
    if type(value) is dict:
        return (
            "{"
            + ", ".join(f"{k!r}: {_literal(v, f'{original}[{k!r}]')}" for k, v in value.items())
            + "}"
        )
    if type(value) is float:
        return repr(value)
    if isinstance(value, Scaled):
        inner = _literal(value.coupling, original)
        return f"lambda t, ys, f={inner}: jax.tree.map(lambda u: {value.factor} * u, f(t, ys))"
    leaves = jax.tree.leaves(value)
    if type(value) in (twt.Diffusive, twt.Linear) and len(leaves) == 1:
        return f"twt.{type(value).__name__}({_literal(leaves[0], original)})"
    if not any(eqx.is_array(leaf) or type(leaf) is float for leaf in leaves):
        return original
    items = (_literal(leaf, f"jax.tree.leaves({original})[{n}]") for n, leaf in enumerate(leaves))
    return f"jax.tree.structure({original}).unflatten([{', '.join(items)}])"
