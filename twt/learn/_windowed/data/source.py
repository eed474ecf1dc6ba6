"""Drawing examples from runs of systems that surround the given one."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...._base.arrays import cast
from ...._core.integrate import integrate
from ...._model.grid import Grid
from ...._model.modules import Modules
from ...._model.system import System
from ..._recipe import Recipe
from .examples import Examples
from .ranges import Ranges, check_reached, resolve, substitute
from .runs import Run, Scales, coupled_run, isolated_run, mixed_drives, random_error, simple_drives

_CHUNK_SAMPLES = 2**19  # samples integrated at once: enough to vectorise, few enough for the cache
_MAX_SYSTEMS = 256  # in a chunk
_MIN_CHUNKS = 8  # so that a small draw too has its share of buffered drives
_MIN_FINITE = 0.5  # with fewer finite runs, the survivors no longer stand for the ranges
_MIN_MOVING = 0.1
_MAX_PARAMS = 256  # each example carries its own copy
_MAX_WAVEFORM = 4096  # numbers; their principal components cost the cube


_given_runs = eqx.filter_jit(coupled_run)


class _Chunk(NamedTuple):
    examples: Examples
    drawn: dict[str, Float[Array, "systems ..."]]
    finite: Bool[Array, "systems modules"]
    moving: Bool[Array, "systems modules"]


class ExampleSource(eqx.Module):
    """An endless supply of examples, in float32. Different keys share no system."""

    system: System
    ranges: Ranges
    scales: dict[str, Scales]
    grid: Grid
    module: str = eqx.field(static=True)
    window: int = eqx.field(static=True)
    basis: Any = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    perturbation: float = eqx.field(static=True)
    buffered: float = eqx.field(static=True)
    stated: dict[str, Float[np.ndarray, " 2"]]
    shows_states: bool = eqx.field(static=True)  # in place of the outputs

    def __init__(
        self, system: System, grid: Grid, module: str, recipe: Recipe, *, shows_states: bool = False
    ) -> None:
        assert recipe.window is not None
        self.shows_states = shows_states
        self.system, self.grid, self.module = cast(system, jnp.float32), grid, module
        self.window, self.basis, self.substeps = recipe.window, recipe.basis, recipe.substeps
        self.perturbation, self.buffered = recipe.perturbation, recipe.buffered
        self.stated = {name: np.array(ends, np.float32) for name, ends in recipe.ranges.items()}
        given = _given_runs(self.system, grid, recipe.substeps)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(given)):
            raise ValueError(
                "The given system reaches NaN or infinity under RK4 in float32, so it yields no "
                f"data. If it is stiff, raise `substeps` from {recipe.substeps} or refine the grid."
            )
        if not integrate(self.system, grid, substeps=recipe.substeps, throw=False).successful:
            raise ValueError(
                "RK4 is unstable on the given system, so it yields no sound data. Raise `substeps` "
                f"from {recipe.substeps} or refine the grid."
            )
        _check_size(given[module], self.basis.size(self.window + 1))
        self.scales = {name: Scales.of(run) for name, run in given.items()}
        spreads = {name: scale.x_spread for name, scale in self.scales.items()}
        self.ranges = resolve(self.system, recipe.ranges, spreads)

    @property
    def whole(self) -> bool:
        return self.window == self.grid.steps

    @property
    def systems_per_chunk(self) -> int:
        modules = sum(len(group.x0) for group in Modules(self.system).groups.values())
        return min(max(1, _CHUNK_SAMPLES // (modules * (self.grid.steps + 1))), _MAX_SYSTEMS)

    @property
    def examples_per_system(self) -> int:
        return len(Modules(self.system).groups[self.module].x0) * (self.grid.steps // self.window)

    def following(self, recipe: Recipe) -> "ExampleSource":
        return ExampleSource(self.system, self.grid, self.module, recipe)

    def given_runs(self) -> dict[str, Run]:
        return _given_runs(self.system, self.grid, self.substeps)

    def starts(self, key: PRNGKeyArray, count: int) -> Int[Array, " count"]:
        """Of windows, at random. The first is favoured, since its errors last longest."""
        last = self.grid.steps - self.window
        first = jax.random.randint(key, (count,), -2 * self.window, last + self.window, jnp.int32)
        return jnp.clip(first, 0, last)

    def draw(self, key: PRNGKeyArray, size: int) -> Examples:
        """`size` checked examples in random order; some repeat if many had to be discarded."""
        per_chunk = self.systems_per_chunk * self.examples_per_system
        chunks = max(_MIN_CHUNKS, math.ceil(size / per_chunk))
        order_key, *keys = jax.random.split(key, chunks + 1)
        mixed = round(self.buffered * chunks)
        parts, buffer = [_coupled_chunk(self, key) for key in keys[mixed:]], None
        for key in keys[:mixed]:
            part, buffer = _buffered_chunk(self, buffer, key)
            parts.append(part)
        data = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        _check_runs(data.finite, data.moving)
        check_reached(self.stated, data.drawn, data.finite)
        rows = np.flatnonzero(np.repeat(data.finite, self.grid.steps // self.window))
        order = np.random.default_rng(np.asarray(jax.random.key_data(order_key)))
        return data.examples[np.resize(order.permutation(rows), size)]

    def samples(self, coefficients: Float[Array, "examples size channels"]) -> np.ndarray:
        return np.asarray(jax.vmap(self.basis.decode, (0, None))(coefficients, self.window + 1))

    def _each_system(self, run: Any, key: PRNGKeyArray) -> tuple[dict[str, Run], dict[str, Array]]:
        """The runs of a chunk of systems, and the values drawn for them."""

        def one(key: PRNGKeyArray) -> Any:
            system_key, drive_key = jax.random.split(key)
            values = self.ranges.draw(system_key)
            return run(substitute(self.system, values), drive_key), values

        return jax.vmap(one)(jax.random.split(key, self.systems_per_chunk))

    def _cut(self, run: Run, drawn: dict[str, Array], key: PRNGKeyArray) -> _Chunk:
        run = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), run)
        rows = jnp.repeat(jnp.arange(len(run.xs)), self.grid.steps // self.window)
        first = self.starts(key, len(rows))

        def coefficients(waveforms: Array) -> Array:
            if not self.whole:
                waveforms = jax.vmap(
                    lambda row, n: jax.lax.dynamic_slice_in_dim(waveforms[row], n, self.window + 1)
                )(rows, first)
            return jax.vmap(self.basis.encode)(waveforms)

        examples = Examples(
            starts=self.grid.ts(jnp.float32)[first],
            x0=run.xs[rows, first],
            params=jax.tree.map(lambda leaf: leaf[rows], run.params),
            us=coefficients(run.us),
            ys=coefficients(run.xs if self.shows_states else run.ys),
            x1=run.xs[rows, first + self.window],
        )
        finite = jnp.stack([jnp.isfinite(a).all(axis=(1, 2)) for a in (run.xs, run.us, run.ys)])
        moving = self.scales[self.module].carries_signal(run.ys)
        shape = (self.systems_per_chunk, -1)
        return _Chunk(
            examples=examples,
            drawn=drawn,
            finite=finite.all(axis=0).reshape(shape),
            moving=moving.reshape(shape),
        )


def _check_size(run: Run, size: int) -> None:
    params = sum(leaf[0].size for leaf in jax.tree.leaves(run.params))
    if params > _MAX_PARAMS:
        raise ValueError(
            f"A module has {params} parameters, and a surrogate takes at most {_MAX_PARAMS}. Let "
            "the field close over those that never change."
        )
    numbers = size * max(run.us.shape[-1], run.ys.shape[-1])
    if numbers > _MAX_WAVEFORM:
        raise ValueError(
            f"A window's inputs or outputs are {numbers} numbers, and a surrogate takes at most "
            f"{_MAX_WAVEFORM}. Use a shorter `window`, or a Chebyshev basis."
        )


def _check_runs(finite: np.ndarray, moving: np.ndarray) -> None:
    if finite.mean() < _MIN_FINITE:
        raise ValueError(
            f"{1 - finite.mean():.0%} of the training runs reached NaN or infinity. Narrow "
            "`ranges`, lower `perturbation`, or raise `substeps` if the system is stiff."
        )
    if moving.mean() < _MIN_MOVING:
        raise ValueError(
            f"The data collapsed: in {1 - moving.mean():.0%} of the training runs the output never "
            "moves. State `ranges` in which the module is active."
        )


@eqx.filter_jit
def _coupled_chunk(source: ExampleSource, key: PRNGKeyArray) -> _Chunk:
    def run(system: System, key: PRNGKeyArray) -> dict[str, Run]:
        error = random_error(system, source.grid, source.scales, source.perturbation, key)
        return coupled_run(system, source.grid, source.substeps, error)

    run_key, cut_key = jax.random.split(key)
    runs, drawn = source._each_system(run, run_key)
    return source._cut(runs[source.module], drawn, cut_key)


@eqx.filter_jit
def _buffered_chunk(
    source: ExampleSource, buffer: dict[str, Array] | None, key: PRNGKeyArray
) -> tuple[_Chunk, dict[str, Array]]:
    """One generation of the rolling buffer: its examples, and the buffer for the next."""

    def run(system: System, key: PRNGKeyArray) -> dict[str, Run]:
        if buffer is None:
            drives = simple_drives(system, source.scales, key)
        else:
            drives = mixed_drives(system, source.grid, source.scales, buffer, key)
        return isolated_run(system, source.grid, source.substeps, drives)

    def admit(name: str, ys: Array) -> Array:
        sound = source.scales[name].carries_signal(ys)[..., None, None]
        return jnp.where(sound, ys, 0 if buffer is None else buffer[name])

    run_key, cut_key = jax.random.split(key)
    runs, drawn = source._each_system(run, run_key)
    rolled = {name: admit(name, run.ys) for name, run in runs.items()}
    return source._cut(runs[source.module], drawn, cut_key), rolled
