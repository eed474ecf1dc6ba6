"""The network between fixed linear maps, which give it few and well-scaled numbers."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._base.precision import full_precision
from .network import ResidualMLP

_CLOCK_HARMONICS = 16  # lets the first layer form any forcing of up to eight periods


class Layout(eqx.Module):
    """The sizes of a model's arrays."""

    states: int = eqx.field(static=True)
    params: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    drive_components: int = eqx.field(static=True)
    components: int = eqx.field(static=True)
    latent: bool = eqx.field(static=True)
    odd: bool = eqx.field(static=True)
    clock: tuple[float, float] | None = eqx.field(static=True)
    # The network sees these states by sine and cosine, and gives their change.
    angles: tuple[int, ...] = eqx.field(static=True, default=())


class Model(eqx.Module):
    """`offset + linear @ z + decoder @ network(z)`, for the scaled arguments `z`.

    The linear part is fitted once, so that the network of a short window learns only the small
    remainder. A whole trajectory has none.
    """

    network: ResidualMLP
    centre: Float[Array, " scalars"]
    gain: Float[Array, " scalars"]
    drive_centre: Float[Array, " size*inputs"]
    encoder: Float[Array, "drive_components size*inputs"]
    offset: Float[Array, " results"]
    linear: Float[Array, "results features"] | None
    decoder: Float[Array, "results components"]
    layout: Layout

    def __init__(self, layout: Layout, width: int, blocks: int, key: PRNGKeyArray) -> None:
        scalars = layout.states + layout.params + (2 * _CLOCK_HARMONICS if layout.clock else 0)
        scalars += len(layout.angles)
        features, drive = scalars + layout.drive_components, layout.size * layout.inputs
        results = layout.size * layout.outputs + (0 if layout.latent else layout.states)
        self.layout = layout
        self.network = ResidualMLP(features, layout.components, width, blocks, key)
        self.centre = self.gain = jnp.zeros(scalars, jnp.float32)
        self.drive_centre = jnp.zeros(drive, jnp.float32)
        self.encoder = jnp.zeros((layout.drive_components, drive), jnp.float32)
        self.offset = jnp.zeros(results, jnp.float32)
        self.linear = None if layout.latent else jnp.zeros((results, features), jnp.float32)
        self.decoder = jnp.zeros((results, layout.components), jnp.float32)

    @property
    def layouts(self) -> dict[str, Layout]:
        """Of each network, by its entry in a file's header."""
        return {"layout": self.layout}

    def features(self, start: Array, x0: Array, params: PyTree, us: Array) -> Array:
        scalars, drive = flat_arguments(self.layout, start, x0, params, us)
        encoded = self.encoder @ (drive - self.drive_centre)
        return jnp.concatenate([self.gain * (scalars - self.centre), encoded])

    def baseline(self, features: Array) -> Array:
        return self.offset if self.linear is None else self.offset + self.linear @ features

    @full_precision
    def __call__(
        self, start: Array, x0: Array, params: PyTree, us: Float[Array, "size inputs"]
    ) -> tuple[Float[Array, "size outputs"], Float[Array, " states"] | None]:
        layout, features = self.layout, self.features(start, x0, params, us)
        results = self.baseline(features) + self.decoder @ self.network(features)
        ys, x1 = jnp.split(mirror_sign(layout, x0) * results, [layout.size * layout.outputs])
        x1 = None if layout.latent else x1 + angles_of(layout, x0)
        return ys.reshape(layout.size, layout.outputs), x1


def angles_of(layout: Layout, x: Array) -> Any:
    """`x`, with zeros for its other states."""
    return jnp.where(np.isin(np.arange(len(x)), layout.angles), x, 0) if layout.angles else 0


def mirror_sign(layout: Layout, x0: Array) -> Any:
    return jnp.where(x0[0] < 0, -1, 1).astype(x0.dtype) if layout.odd else 1


def flat_arguments(
    layout: Layout, start: Array, x0: Array, params: PyTree, us: Array
) -> tuple[Array, Array]:
    sign = mirror_sign(layout, x0)
    numbers = jax.tree.leaves(eqx.filter(params, eqx.is_array_like))
    scalars = [sign * x0, *map(jnp.ravel, numbers)]
    if layout.angles:
        angles = np.array(layout.angles)
        scalars[0] = scalars[0].at[angles].set(jnp.sin(sign * x0[angles]))
        scalars.append(jnp.cos(x0[angles]))
    if layout.clock:
        t0, t1 = layout.clock
        phases = jnp.pi * (start - t0) / (t1 - t0) * jnp.arange(1, _CLOCK_HARMONICS + 1)
        scalars += [jnp.sin(phases), jnp.cos(phases)]
    return jnp.concatenate(scalars, dtype=x0.dtype), sign * us.ravel()
