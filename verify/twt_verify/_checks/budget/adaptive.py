"""The error of a solve to a tolerance, by other means than its own estimate."""

import functools
from typing import Any

import numpy as np

import twt
from twt.internal import Modules

from ..._evidence.adaptive import Waveforms, even_grids, needed_steps, own_steps, solve_adaptively
from ..._evidence.context import CheckContext
from ..._evidence.excerpt import excerpt
from ..._evidence.norms import channel_norm, percent, ratio, variation
from ..._evidence.reference.solution import NO_REFERENCE, reference_solution
from ..._finding import Measurement, Skip

_TIGHTER, _LEAST_TIGHTER = 10, 3  # the tolerance of a second solve
_SHORTER = 1.37  # its steps than the grid's, by a factor that aliases nothing
_APPROACHING = 3  # times its last change: how far an even grid may be from the true solution
_FEWEST_GRIDS = 3
_ABRUPT = 10  # times the change in the steps on either side, for one to be a jump
_ROUND_OFF = 1e-9  # of an output's size: if it varies less, it counts as constant

_Port = tuple[str, int]


def error_of_adaptive_solve(context: CheckContext) -> Measurement:
    case, found = context.whole_case, context.adaptive_solve()
    if found.failure:
        failure, cause = found.failure, found.cause
        return Measurement(np.inf, case.tolerance, failure, cause=cause, data={"remedy": ""})
    reference, note = _by_diffrax(context) if context.has_equations else _by_other_solves(context)
    (key, output), error = _worst(context, found.ys, reference)
    name = functools.partial(_name, context, key)
    estimate = f"The solve itself estimates {percent(float(found.solution.error or 0))}."
    ts = np.asarray(found.solution.ts)
    return Measurement(
        error,
        case.tolerance,
        f"The solve is off by {percent(error)} in {name(output)!r}. {estimate} {note}",
        note=f"{estimate} {note}",
        cause="resolution",
        data={
            "budget": {"residual": float(found.solution.residual), "total": error},
            "trajectories": excerpt(ts, found.ys, reference, key, output, name),
            "remedy": "Use more samples, which bound the steps of sources and switches.",
        },
    )


def _name(context: CheckContext, key: str, output: int) -> str:
    names = dict(context.adaptive_solve().solution._output_names).get(key)
    return f"{key}." * bool(key) + (names[output] if names else f"y[{output}]")


def _worst(context: CheckContext, ys: Waveforms, reference: Waveforms) -> tuple[_Port, float]:
    apart: dict[_Port, float] = {}
    for key, y in reference.items():
        size = channel_norm(y) if context.has_equations else variation(np.asarray(y), _ROUND_OFF)
        errors = np.nan_to_num(ratio(channel_norm(ys[key] - y), size), nan=np.inf)
        apart |= {(key, n): error for n, error in enumerate(errors.tolist())}
    return max(apart.items(), key=lambda each: each[1])


def _by_diffrax(context: CheckContext) -> tuple[Waveforms, str]:
    exact, parts = reference_solution(context), context.whole_case.grid.dt / context.grid.dt
    ys = {key: y[:, :: round(parts)] for key, y in exact.ys.items()}
    if next(iter(ys.values())).shape[1] <= context.whole_case.grid.steps:
        raise Skip(f"The reference ends at t = {exact.ts[-1]:.4g}. {NO_REFERENCE}")
    return ys, f"The reference is {'twt.integrate' if exact.substeps else 'diffrax'}'s."


def _by_other_solves(context: CheckContext) -> tuple[Waveforms, str]:
    """A tighter solve that skips nothing which the grid shows, if even grids approach it."""
    case, found = context.whole_case, context.adaptive_solve()
    tight = solve_adaptively(case, case.tolerance / _TIGHTER, case.grid.dt / _SHORTER)
    if tight.failure:  # own steps may allow no more
        tight = solve_adaptively(case, case.tolerance / _LEAST_TIGHTER, case.grid.dt / _SHORTER)
    if tight.failure:
        raise Skip(f"The reference, a solve with a tighter tolerance, fails. {tight.failure}")
    if _worst(context, found.ys, tight.ys)[1] > case.tolerance:
        return tight.ys, "The reference is a solve with shorter steps and a tighter tolerance."
    solves, distances = list[Waveforms](), list[float]()
    for grid in even_grids(case, own_steps(case), needed_steps(found.solution)):
        options: dict[str, Any] = {"throw": False, "progress": False}
        solver = twt.Anderson(rtol=min(1e-6, case.tolerance / 1000), memory=20)
        even = twt.solve(case.system, grid, case.operator, solver=solver, **options)
        if not even.successful:
            continue
        by_type = Modules(case.system).by_type(even.ys)
        solves.append(ys := {k: _sampled_like(tight.ys[k], y) for k, y in by_type.items()})
        port, distance = _worst(context, ys, tight.ys)
        distances.append(distance)
        if distance <= case.tolerance:
            return tight.ys, f"An even grid of {grid.steps:,} steps confirms the reference."
        change = max(_worst(context, each, ys)[1] for each in solves[-3:])
        if len(solves) >= _FEWEST_GRIDS and _APPROACHING * change < distance:
            raise Skip(
                f"Even grids settle {percent(distance)} away from this solve, in "
                f"{_name(context, *port)!r}. A module may answer differently to other steps or "
                "windows, or sample a faster one: verify with --on-grid, or adaptive=False."
            )
    if len(solves) < _FEWEST_GRIDS:
        raise Skip(
            "Too few even grids fit the modules' steps and can be solved, so nothing confirms the "
            "solve but its own method. Choose a grid of which each module's step is a whole "
            "multiple or a whole fraction."
        )
    if not distances[-1] < max(distances) / _APPROACHING:
        raise Skip(
            f"Even grids do not approach this solve: the finest is {percent(distances[-1])} away."
        )
    return tight.ys, (
        "The reference is a solve with shorter steps and a tighter tolerance. Even grids approach "
        f"it, but the finest confirms it only to {percent(distances[-1])}."
    )


def _sampled_like(located: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """`fine` at the samples of `located`, on the same side of a jump that follows one at once.

    A module that acts in the step after its tick shows the earlier value there on every even grid.
    """
    parts = (fine.shape[1] - 1) // (located.shape[1] - 1)
    padded = np.pad(fine, [(0, 0), (1, 2), (0, 0)], "edge")
    before, at, after, later = (padded[:, n : n + fine.shape[1] : parts] for n in range(4))
    jumps = abs(after - at) > _ABRUPT * np.maximum(abs(at - before), abs(later - after))
    is_later = jumps & (abs(after - located) < abs(at - located))
    return np.where(is_later & (parts > 1), after, at)
