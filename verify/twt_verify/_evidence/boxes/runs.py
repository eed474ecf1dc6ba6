"""Running a box that may overwrite its states, or hang."""

import contextlib
import copy
import time
from typing import Any

import numpy as np

from ..context import CheckContext, cached

_SLOW_SECONDS = 10.0


def run_module(context: CheckContext, key: str, module: int, *arguments: Any) -> Any:
    """One run. A module that has failed slowly, as at a time limit, is not waited for again."""
    if failure := context.evidence.get((run_module, key, module)):
        raise failure
    start = time.monotonic()
    try:
        return context.host.members[key].run(module, *arguments)
    except Exception as error:
        if time.monotonic() - start > _SLOW_SECONDS:
            context.evidence[run_module, key, module] = error
        raise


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
    ticks = host.ts[:: host.steps_per_tick(key)]
    for ts in (ticks[:2], ticks[1:3])[: 1 + (host.members[key].resumable and len(ticks) > 2)]:
        _, state = run_module(context, key, 0, ts, copy.deepcopy(state), us)
    return True


@cached
def first_inputs(context: CheckContext) -> dict[str, np.ndarray]:
    """The inputs of the first sweep, over the first step."""
    return context.host.inputs(
        {key: y0[:, None].repeat(2, 1) for key, y0 in context.host.y0.items()}
    )
