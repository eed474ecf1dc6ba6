"""Copies of a box's states, so that one that overwrites them spoils nothing."""

import contextlib
import copy
from typing import Any

import numpy as np

from .._context import CheckContext, cached


def copied(context: CheckContext, key: str, state: Any) -> Any:
    """A deep copy of `state`, or `state` itself for a type that cannot run from copies."""
    with contextlib.suppress(Exception):
        if _runs_from_copies(context, key):
            return copy.deepcopy(state)
    return state


@cached
def _runs_from_copies(context: CheckContext, key: str) -> bool:
    """It raises if not. A state may be a handle, which means nothing once it is copied."""
    host, state = context.host, context.host.members[key].x0[0]
    us = first_inputs(context)[key][0]
    for ts in (host.ts[:2], host.ts[1:3])[: 1 + (host.members[key].resumable and len(host.ts) > 2)]:
        _, state = host.members[key].run(0, ts, copy.deepcopy(state), us)
    return True


@cached
def first_inputs(context: CheckContext) -> dict[str, np.ndarray]:
    """The inputs of the first sweep, over the first step."""
    members = context.host.members
    return context.host.inputs(
        {key: each.y0[:, None].repeat(2, 1) for key, each in members.items()}
    )
