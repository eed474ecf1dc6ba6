"""The monolithic reference. It shares no numerics with the sweep, so no fault hides in both."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base.arguments import check_count
from .._base.trees import all_finite, select, subtract, without_derivatives
from .._model.delays.taps import has_delays, memory_of
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.solution import RESULTS, Solution
from .._model.system import System, aligned_with, check_problem
from .algebraic import consistent_outputs
from .axes import Waveforms, from_time_major
from .delays import Past
from .equations import check_equations
from .failure import flag_unstable, raise_on_failure
from .remedies import Remedies
from .sharding import with_auto_axes
from .stability import RK4_LIMIT, unresolved_modes
from .trace_key import once_per_system, with_trace_key


def integrate(
    system: System, grid: Grid, convention: str = "stages", substeps: int = 1, *, throw: bool = True
) -> Solution:
    """Integrate all modules together with RK4.

    Args:
        system: The coupled system.
        grid: The sample times.
        convention: `"stages"` evaluates the coupling at every stage, which is true RK4.
            `"start"` holds it over each step, which is the paper's reference.
        substeps: RK4 steps between two samples.
        throw: Whether to raise on NaN, infinity or an unstable step, or only to say so in `result`.

    Returns:
        A `Solution`. No fixed point is involved, so it serves as a reference for `solve`.

    Raises:
        SolveError: The result is not finite or the step is unstable, and `throw` is true.

    Examples:
        >>> room = twt.Dynamics(lambda t, x, u, p: u)
        >>> system = twt.System(room, [[1.0], [-1.0]], None, twt.Diffusive(1.0))
        >>> print(f"{twt.integrate(system, twt.Grid(1.0, 20)).x1[0, 0]:.4f}")  # exp(−1)
        0.3679
    """
    check_problem(system, grid)
    if convention not in ("stages", "start"):
        raise ValueError(f"`convention` must be 'stages' or 'start', got {convention!r}.")
    arguments = grid, convention == "start", check_count(substeps, "substeps")
    arguments += memory_of(system, grid), throw and has_delays(system)
    keyed = once_per_system(system, arguments, lambda: with_trace_key(aligned_with(system, grid)))
    solution, steps = _integrate(keyed, *arguments)
    return raise_on_failure(solution, grid, steps, Remedies()) if throw else solution


@eqx.filter_jit
def _integrate(system: System, *arguments: Any) -> tuple[Solution, int]:
    """The solution, and the number of steps that `failed_window` counts in."""
    return with_auto_axes(_march, system, *arguments, x0=system.x0)


class Trajectory(NamedTuple):
    """At every sample. `last_finite` holds states, but only of a system with feedthrough."""

    x1: dict[str, Array]
    xs: Waveforms
    us: Waveforms
    ys: Waveforms
    finite: Bool[Array, " steps"]
    last_finite: dict[str, Array]
    at_the_end: System  # without delays


def _outputs(system: System, t: Array, xs: dict[str, Array]) -> dict[str, Array]:
    ys, found = consistent_outputs(system, t, xs)
    return jax.tree.map(lambda y: jnp.where(found, y, jnp.nan), ys)


def trajectory(
    system: System,
    grid: Grid,
    substeps: int,
    memory: int,
    *,
    hold: bool = False,
    throw: bool = False,
    error: Callable[[str, Array, Array], Array] | None = None,
) -> Trajectory:
    """The coupling sees each output off by `error(type, t, states)`. `memory` is for delays."""
    members, has_feedthrough = Modules(system).groups, Modules(system).has_feedthrough
    ts = grid.ts(Modules(system).dtype)
    # Newton's method is traced once, and not at each stage.
    outputs = eqx.filter_jit(_outputs) if has_feedthrough else _outputs

    def seen(now: System, t: Array, xs: dict[str, Array]) -> dict[str, Array]:
        ys = outputs(now, t, xs)
        return {key: y + error(key, t, xs[key]) for key, y in ys.items()} if error else ys

    def inputs(now: System, t: Array, xs: dict[str, Array]) -> dict[str, Array]:
        return Modules(now).couple(t, seen(now, t, xs))

    def at(ring: Any, fraction: float) -> System:
        return blank.holding(ring).at(system, fraction) if blank else system

    def step(carry: Any, interval: Any) -> Any:
        (xs, ring, last_finite), (start, end) = carry, interval
        h = (end - start) / substeps
        held = inputs(at(ring, 0.0), start, xs) if hold else None

        def time(position: Array) -> Array:
            return (1 - position / substeps) * start + position / substeps * end

        def substep(carry: Any, j: Array) -> Any:
            xs, ring = carry
            systems = {fraction: at(ring, fraction) for fraction in (0.0, 0.5, 1.0)}

            def rates(fraction: float, xs: dict[str, Array]) -> dict[str, Array]:
                t = time(j + fraction)
                us = held or inputs(systems[fraction], t, xs)
                return {key: members[key].at(x).rates(t, us[key]) for key, x in xs.items()}

            a = rates(0.0, xs)
            b = rates(0.5, {k: x + h / 2 * a[k] for k, x in xs.items()})
            c = rates(0.5, {k: x + h / 2 * b[k] for k, x in xs.items()})
            d = rates(1.0, {k: x + h * c[k] for k, x in xs.items()})
            xs = {k: x + h / 6 * (a[k] + 2 * (b[k] + c[k]) + d[k]) for k, x in xs.items()}
            if blank:
                ring = blank.holding(ring).then(time(j + 1), seen(systems[1.0], time(j + 1), xs))
            return (xs, ring), None

        (xs, ring), _ = jax.lax.scan(substep, (xs, ring), jnp.arange(substeps, dtype=ts.dtype))
        finite, now = all_finite(xs), at(ring, 0.0)
        if has_feedthrough:
            last_finite = select(finite, without_derivatives(xs), last_finite)
        return (xs, ring, last_finite), ((xs, inputs(now, end, xs), outputs(now, end, xs)), finite)

    x0 = {key: group.x0 for key, group in members.items()}
    blank = Past.empty(system, grid.dt / substeps, memory * substeps, throw) if memory else None
    now = blank.at_the_start(system) if blank else system
    ring = blank and blank.then(ts[0], seen(now, ts[0], x0))
    first = x0, inputs(now, ts[0], x0), outputs(now, ts[0], x0)
    (x1, ring, last_finite), (later, finite) = jax.lax.scan(step, (x0, ring, x0), (ts[:-1], ts[1:]))
    xs, us, ys = map(
        from_time_major, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
    )
    return Trajectory(
        x1=x1, xs=xs, us=us, ys=ys, finite=finite, last_finite=last_finite, at_the_end=at(ring, 0.0)
    )


def _march(
    system: System, grid: Grid, hold: bool, substeps: int, memory: int, throw: bool
) -> tuple[Solution, int]:
    check_equations(system)
    found = trajectory(system, grid, substeps, memory, hold=hold, throw=throw)
    ts, ys, finite, at_the_end = (
        grid.ts(Modules(system).dtype),
        found.ys,
        found.finite,
        found.at_the_end,
    )
    x0, x1 = {key: group.x0 for key, group in Modules(system).groups.items()}, found.x1
    for y in ys.values():
        finite &= jnp.isfinite(y[:, 1:]).all(axis=(0, 2)) & jnp.isfinite(y[:, 0]).all()
    failure = RESULTS.nonfinite
    # A loop that fails at the last finite states is the cause.
    if Modules(system).has_feedthrough and not memory:
        step_end = ts[jnp.argmin(finite) + 1]
        ends = (ts[0], x0), (step_end, found.last_finite)
        sound = all_finite([eqx.filter_jit(_outputs)(system, *end) for end in ends])
        failure = RESULTS.where(sound, failure, RESULTS.algebraic_loop)
    none = jnp.zeros((), jnp.int32)
    solution = Solution(
        ts=ts,
        ys=Modules(system).as_given(ys),
        x1=Modules(system).as_given(x1),
        result=RESULTS.where(finite.all(), RESULTS.successful, failure),
        residual=jnp.where(finite.all(), 0, jnp.nan).astype(ts.dtype),
        stats={
            "iterations": none,
            "sweeps": none,
            "failed_window": jnp.where(finite.all(), -1, jnp.argmin(finite)).astype(jnp.int32),
        },
        _output_names=Modules(system).output_names,
    )

    last = {key: y[:, -1] for key, y in ys.items()}
    ranges = jax.tree.map(jnp.abs, subtract(x1, x0))
    modes, limit = unresolved_modes(at_the_end, grid, x1, ranges, last), RK4_LIMIT * substeps
    unstable = modes.defeat_relaxation(dict.fromkeys(x0, limit)) if hold else modes.coupled > limit
    return flag_unstable(solution, unstable, grid.steps - 1), 1
