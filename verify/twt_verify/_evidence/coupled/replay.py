"""A replay of the solve's windows, which checks it from outside."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import twt
from twt.internal import Modules, has_delays, inputs_in_window, recall_along

from ..bases import is_exact_on_samples
from ..context import CheckContext, cached, window_steps
from ..probes.windows import apply
from ..programs import jit_unoptimised, on_host
from ..reference.equations import Waveforms
from ..reference.solution import reference_solution
from .solves import outputs, solution

_FIRST_SAMPLE_PASSES = 8  # passes that recover a window's own first sample


class Window(NamedTuple):
    """What each module type's operator was given in one window, and what it answered."""

    ts: np.ndarray
    x0: dict[str, np.ndarray]
    us: Waveforms
    given: Waveforms
    ys: Waveforms


@jit_unoptimised
def _replay_window(
    system: twt.System, operators: Any, ts: Array, x0: Any, ys: PyTree, strength: Array, recall: Any
) -> Any:
    """The sweep once more, written apart from the core's so that a fault cannot hide in both."""

    def sweep(given: PyTree) -> Any:
        if recall is None:
            us = jax.vmap(lambda t, ys: Modules(system).couple(t, ys), (0, 1), 1)(ts, given)
        else:  # whose faults only the reference can show
            us = inputs_in_window(system, recall, ts, given)
        us, answers = {key: strength * u for key, u in us.items()}, {}
        for key, group in Modules(system).groups.items():
            one = lambda x, p, u: apply(operators[key], group.dynamics, ts, x, u, p)  # noqa: B023, E731
            answers[key] = group.at(x0[key]).map(one, us[key])
        return us, given, *({key: each[part] for key, each in answers.items()} for part in (0, 1))

    # Where windows meet, `sol.ys` holds the earlier one's sample and not this one's own.
    def settle(last: Any, _: None) -> Any:
        return sweep({key: y.at[:, 0].set(last[2][key][:, 0]) for key, y in ys.items()}), None

    passes = 2 if all(map(is_exact_on_samples, operators.values())) else _FIRST_SAMPLE_PASSES
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sweep, ys))
    return jax.lax.scan(settle, (blank[0], ys, ys, blank[3]), length=passes)[0]


_recall_along = jit_unoptimised(recall_along)


def recall(context: CheckContext, ys: Waveforms, start: int, points: int) -> Any:
    """What the window from sample `start` knows of the earlier `ys`, if there are delays."""
    if not has_delays(context.system):
        return None
    return _recall_along(context.system, context.grid, ys, np.int32(start), points)


def replay(
    context: CheckContext, ys: Waveforms, *, strength: float = 1.0, perturbation: float = 0.0
) -> list[Window]:
    """Drive each operator, window by window, with `strength` times the inputs that `ys` induce."""
    dtype, steps = np.dtype(context.modules.dtype), window_steps(context)
    ts, windows = np.asarray(solution(context).ts), []
    x0 = context.modules.by_type(on_host(context.system.x0))
    seen = {key: y.astype(dtype) for key, y in ys.items()}
    for start in range(0, context.grid.steps, steps):
        span = slice(start, start + steps + 1)
        part = {key: y[:, span].astype(dtype) for key, y in ys.items()}
        x0 = {key: (x * (1 + perturbation)).astype(dtype) for key, x in x0.items()}
        us, given, answered, x1 = _replay_window(
            context.system,
            context.operators,
            ts[span],
            x0,
            part,
            np.array(strength, dtype),
            recall(context, seen, start, len(ts[span])),
        )
        windows.append(Window(ts=ts[span], x0=x0, us=us, given=given, ys=answered))
        x0 = x1
        for key, y in given.items():
            seen[key][:, start] = y[:, 0]
    return windows


@cached
def at_fixed_point(context: CheckContext) -> list[Window]:
    return replay(context, outputs(context))


@cached
def arguments_in_solve(
    context: CheckContext, key: str
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Each window's start, states and inputs, at the fixed point or else on the true trajectory."""
    if solution(context).successful:
        return [(float(w.ts[0]), w.x0[key], w.us[key]) for w in at_fixed_point(context)]
    exact, steps = reference_solution(context), window_steps(context)
    starts = range(0, len(exact.ts) - 1, steps)
    return [(exact.ts[n], exact.xs[key][:, n], exact.us[key][:, n : n + steps + 1]) for n in starts]


def join(parts: list[Waveforms]) -> Waveforms:
    """Windows end to end."""
    return jax.tree.map(lambda a, *rest: np.concatenate([a, *(b[:, 1:] for b in rest)], 1), *parts)
