"""Where drives come from: perturbed coupled runs, and the paper's rolling buffer."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ...._core.axes import from_time_major
from ...._core.delays import inputs_in_window, recall_along
from ...._core.integrate import trajectory
from ...._core.operators.rk4 import RK4
from ...._model.delays.taps import memory_of
from ...._model.dynamics import Dynamics
from ...._model.grid import Grid
from ...._model.group import ModuleGroup
from ...._model.modules import Modules
from ...._model.system import System, aligned_with

_BANDWIDTH = 6  # random curves reach this multiple of the outputs' typical frequency
_HARMONICS = (8, 512)  # the fewest that give some variety, and the most that stay cheap
_MIXED = 3  # earlier outputs in each mix
_LAST_RESORT = -50  # log-odds of a silent output: picked only for a module that never moves
_SILENT = 1e-3  # an output that moves less, relative to the usual spread, carries no signal


class Run(eqx.Module):
    """The modules of one type, over the whole grid."""

    xs: Float[Array, "*systems modules points states"]
    us: Float[Array, "*systems modules points inputs"]
    ys: Float[Array, "*systems modules points outputs"]
    params: PyTree


class Scales(eqx.Module):
    """The usual sizes of one module type's signals, and the shapes of random curves like them."""

    x_mean: Float[Array, " states"]
    x_spread: Float[Array, " states"]
    u_mean: Float[Array, " inputs"]
    u_spread: Float[Array, " inputs"]
    y_spread: Float[Array, " outputs"]
    harmonics: Float[Array, "points harmonics"]

    @staticmethod
    def of(run: Run) -> "Scales":
        xs, us, ys = (np.asarray(a, float) for a in (run.xs, run.us, run.ys))
        x_spread, u_spread, y_spread = (a.std(axis=(0, 1)) for a in (xs, us, ys))
        steps = ys.shape[1] - 1
        change = np.diff(ys, axis=1).std(axis=(0, 1)) / np.where(y_spread > 0, y_spread, 1)
        typical = max(change.max() * steps / np.pi, 1)  # in half periods over the horizon
        orders = np.arange(np.clip(round(_BANDWIDTH * typical), *_HARMONICS))
        amplitudes = 1 / np.hypot(1, orders / typical)
        amplitudes *= np.sqrt(2) / np.linalg.norm(amplitudes)
        harmonics = amplitudes * np.cos(np.outer(np.linspace(0, np.pi, steps + 1), orders))
        single = functools.partial(jnp.asarray, dtype=jnp.float32)
        return Scales(
            x_mean=single(xs.mean(axis=(0, 1))),
            x_spread=single(x_spread),
            u_mean=single(us.mean(axis=(0, 1))),
            u_spread=single(u_spread),
            y_spread=single(y_spread),
            harmonics=single(harmonics),
        )

    def curves(self, key: PRNGKeyArray, *shape: int) -> Float[Array, "points ..."]:
        """Smooth random curves of unit variance."""
        weights = jax.random.normal(key, (self.harmonics.shape[1], *shape), jnp.float32)
        return jnp.tensordot(self.harmonics, weights, 1)

    def carries_signal(self, ys: Float[Array, "... points outputs"]) -> Bool[Array, "..."]:
        moves = (jnp.ptp(ys, axis=-2) > _SILENT * self.y_spread).any(axis=-1)
        return moves & jnp.isfinite(ys).all(axis=(-2, -1))


def _over_time(fn: Any, ts: Array, waveforms: PyTree) -> PyTree:
    return jax.vmap(fn, in_axes=(0, 1), out_axes=1)(ts, waveforms)


def _run(group: ModuleGroup, ts: Array, xs: Array, us: Array) -> Run:
    ys = _over_time(lambda t, x: group.at(x).outputs(t), ts, xs)
    arrays = group.map(lambda _, params: eqx.filter(params, eqx.is_array))
    return Run(xs=xs, us=us, ys=ys, params=arrays)


_trajectory = eqx.filter_jit(trajectory)


def coupled_run(system: System, grid: Grid, substeps: int, error: Any = None) -> dict[str, Run]:
    """Integrate `system` while the coupling sees each output off by `error(type, t, states)`.

    These are the iterates of a solver whose residual is that error.
    """
    system, members = aligned_with(system, grid), Modules(system).groups
    found = _trajectory(system, grid, substeps, memory_of(system, grid), error=error)
    ts = grid.ts(Modules(system).dtype)
    return {name: _run(g, ts, found.xs[name], found.us[name]) for name, g in members.items()}


def random_error(
    system: System, grid: Grid, scales: dict[str, Scales], size: float, key: PRNGKeyArray
) -> Any:
    """An `error` for `coupled_run`: random curves, alone and times each state.

    The products have the sharp features that a network's own errors have. Without them, it learns
    to read its output off the feedback in its input, and the fixed point turns singular.
    """
    size_key, *keys = jax.random.split(key, 1 + len(scales))
    drawn = size * jax.random.exponential(size_key, dtype=jnp.float32)
    tables = {}
    for key, (name, group) in zip(keys, Modules(system).groups.items(), strict=True):
        (modules, states), scale = group.x0.shape, scales[name]
        curves = scale.curves(key, 1 + states, modules, len(scale.y_spread))
        tables[name] = curves * scale.y_spread * drawn / (1 + states) ** 0.5

    def error(name: str, t: Array, xs: Array) -> Array:
        scale, position = scales[name], (t - grid.t0) / grid.dt
        step = jnp.clip(position.astype(jnp.int32), 0, grid.steps - 1)
        before, after = tables[name][step], tables[name][step + 1]
        alone, *factors = before + (position - step) * (after - before)
        # Bounded, so that the error cannot feed a blow-up.
        deviation = (xs - scale.x_mean) / jnp.where(scale.x_spread > 0, scale.x_spread, 1)
        bounded = deviation / jnp.sqrt(1 + deviation**2 / 9)
        return alone + sum(factor * bounded[:, i, None] for i, factor in enumerate(factors))

    return error


def isolated_run(system: System, grid: Grid, substeps: int, us: dict[str, Array]) -> dict[str, Run]:
    """Integrate each module on its own, under the given drives."""
    ts, operator = grid.ts(jnp.float32), RK4(substeps=substeps)

    def run(group: ModuleGroup, us: Array) -> Run:
        bare = Dynamics(group.dynamics.field)
        xs = group.map(lambda x0, params, u: operator(bare, ts, x0, u, params)[0], us)
        return _run(group, ts, xs, us)

    return {name: run(group, us[name]) for name, group in Modules(system).groups.items()}


def simple_drives(system: System, scales: dict[str, Scales], key: PRNGKeyArray) -> dict[str, Array]:
    """The drives that start the buffer: random curves of the usual size."""
    drives = {}
    for index, (name, group) in enumerate(Modules(system).groups.items()):
        scale = scales[name]
        curves = scale.curves(jax.random.fold_in(key, index), len(group.x0), len(scale.u_mean))
        drives[name] = scale.u_mean + scale.u_spread * curves
    return from_time_major(drives)


def mixed_drives(
    system: System,
    grid: Grid,
    scales: dict[str, Scales],
    buffer: dict[str, Float[Array, "entries modules points outputs"]],
    key: PRNGKeyArray,
) -> dict[str, Array]:
    """The coupling's response to weighted mixes of each module's earlier outputs."""

    def mix(scale: Scales, outputs: Array, key: PRNGKeyArray) -> Array:
        pick_key, weight_key = jax.random.split(key)
        chances = jnp.where(scale.carries_signal(outputs), 0, _LAST_RESORT).astype(jnp.float32)
        picks = jax.random.categorical(pick_key, chances, shape=(_MIXED,))
        # Uneven weights, since an even mix of unrelated waveforms is weaker than any of them.
        weights = jax.nn.softmax(2 * jax.random.normal(weight_key, (_MIXED,), jnp.float32))
        return jnp.tensordot(weights, outputs[picks], 1)

    mixes = {}
    for index, (name, outputs) in enumerate(buffer.items()):
        keys = jax.random.split(jax.random.fold_in(key, index), outputs.shape[1])
        mixes[name] = jax.vmap(mix, (None, 1, 0))(scales[name], outputs, keys)
    system = aligned_with(system, grid)
    recall = recall_along(system, grid, mixes, 0, grid.steps + 1)
    return inputs_in_window(system, recall, grid.ts(jnp.float32), mixes)
