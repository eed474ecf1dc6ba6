"""The monolithic reference. It shares no numerics with the sweep, so no fault hides in both."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.arguments import check_count
from .._base.trees import all_finite, select, subtract, without_derivatives
from .._model.grid import Grid
from .._model.modules import Modules
from .._model.solution import RESULTS, Solution
from .._model.system import System, aligned_with, check_problem
from .algebraic import consistent_outputs
from .axes import from_time_major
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
    keyed = once_per_system(system, arguments, lambda: with_trace_key(aligned_with(system, grid)))
    solution, steps = _integrate(keyed, *arguments)
    return raise_on_failure(solution, grid, steps, Remedies()) if throw else solution


@eqx.filter_jit
def _integrate(system: System, *arguments: Any) -> tuple[Solution, int]:
    """The solution, and the number of steps that `failed_window` counts in."""
    return with_auto_axes(_march, system, *arguments, x0=system.x0)


def _march(system: System, grid: Grid, hold: bool, substeps: int) -> tuple[Solution, int]:
    check_equations(system)
    members = Modules(system).groups
    ts = grid.ts(Modules(system).dtype)

    def outputs(t: Array, xs: dict[str, Array]) -> dict[str, Array]:
        ys, found = consistent_outputs(system, t, xs)
        return jax.tree.map(lambda y: jnp.where(found, y, jnp.nan), ys)

    if Modules(system).has_feedthrough:
        outputs = jax.jit(outputs)  # Newton's method is traced once, and not at each stage

    def step(carry: Any, interval: Any) -> Any:
        (xs, last_finite), (start, end) = carry, interval
        h = (end - start) / substeps
        held = Modules(system).couple(start, outputs(start, xs)) if hold else None

        def rates(position: Array, xs: dict[str, Array]) -> dict[str, Array]:
            t = (1 - position / substeps) * start + position / substeps * end
            us = held or Modules(system).couple(t, outputs(t, xs))
            return {key: members[key].at(x).rates(t, us[key]) for key, x in xs.items()}

        def substep(xs: dict[str, Array], j: Array) -> Any:
            a = rates(j, xs)
            b = rates(j + 0.5, {k: x + h / 2 * a[k] for k, x in xs.items()})
            c = rates(j + 0.5, {k: x + h / 2 * b[k] for k, x in xs.items()})
            d = rates(j + 1, {k: x + h * c[k] for k, x in xs.items()})
            return {k: x + h / 6 * (a[k] + 2 * (b[k] + c[k]) + d[k]) for k, x in xs.items()}, None

        xs, _ = jax.lax.scan(substep, xs, jnp.arange(substeps, dtype=ts.dtype))
        finite = all_finite(xs)
        if Modules(system).has_feedthrough:
            last_finite = select(finite, without_derivatives(xs), last_finite)
        return (xs, last_finite), (outputs(end, xs), finite)

    x0 = {key: group.x0 for key, group in members.items()}
    (x1, last_finite), (later, finite) = jax.lax.scan(step, (x0, x0), (ts[:-1], ts[1:]))
    ys = {
        key: jnp.concatenate([first[None], later[key]]) for key, first in outputs(ts[0], x0).items()
    }
    ys = from_time_major(ys)
    for y in ys.values():
        finite &= jnp.isfinite(y[:, 1:]).all(axis=(0, 2)) & jnp.isfinite(y[:, 0]).all()
    failure = RESULTS.nonfinite
    if Modules(system).has_feedthrough:  # a loop that fails at the last finite states is the cause
        step_end = ts[jnp.argmin(finite) + 1]
        sound = all_finite((outputs(ts[0], x0), outputs(step_end, last_finite)))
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
    modes, limit = unresolved_modes(system, grid, x1, ranges, last), RK4_LIMIT * substeps
    unstable = modes.defeat_relaxation(dict.fromkeys(x0, limit)) if hold else modes.coupled > limit
    return flag_unstable(solution, unstable, grid.steps - 1), 1
