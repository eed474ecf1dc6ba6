"""The initial states and parameters of black boxes, which keep the types that they came in."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._base.arrays import is_traced
from .._base.own_copy import holds_numbers, own_copy
from .parameters import Shared, columns_of_table, value_as_given


def states_of_boxes(x0: Any, name: str) -> list[Any]:
    if hasattr(type(x0), "__array__") and not is_traced(x0):
        x0 = np.array(x0) if np.ndim(x0) else None
    sequence = hasattr(x0, "__len__") and not isinstance(x0, str | bytes | Mapping | set)
    if not sequence or not len(x0):  # pyright: ignore[reportArgumentType]
        raise ValueError(
            f"`{name}` must be a list with the initial state of each black box, such as "
            f"[None, None] for two that need none, got {x0!r:.80}."
        )
    states = list(x0)  # pyright: ignore[reportArgumentType]
    # A state without numbers is a handle, whose identity may be what the box goes by.
    return [
        new if holds_numbers(old) else old
        for old, new in zip(states, own_copy(states), strict=True)
    ]


def params_of_boxes(params: Any, modules: int, name: str) -> list[Any]:
    """Each module's parameters. Lists and arrays have an entry for each; the rest is common."""
    params = columns_of_table(params)
    if isinstance(params, Shared):
        return [_on_host(value_as_given(params))] * modules
    if type(params) is dict:
        parts = {k: params_of_boxes(v, modules, f"{name}[{k!r}]") for k, v in params.items()}
        return [{key: part[n] for key, part in parts.items()} for n in range(modules)]
    if isinstance(params, tuple):
        items = [params_of_boxes(v, modules, f"{name}[{n}]") for n, v in enumerate(params)]
        make = getattr(params, "_make", tuple)
        return [make(item[n] for item in items) for n in range(modules)]
    params = _on_host(params)
    if not isinstance(params, list) and not getattr(params, "ndim", 0):
        return [params] * modules
    if len(params) != modules:
        raise ValueError(
            f"`{name}` must be a single value or have an entry for each of the {modules} modules, "
            f"got {len(params)}. Wrap a list or an array that all modules share in twt.Shared."
        )
    return list(params)


def _on_host(value: Any) -> Any:
    return np.asarray(value)[()] if isinstance(value, jax.Array) and not is_traced(value) else value
