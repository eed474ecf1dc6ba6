"""Fitting a model's linear maps to a sample of the data."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import block_diag

from .._recipe import Recipe
from .data.examples import Examples
from .model import Layout, Model, angles_of, flat_arguments, mirror_sign

_NEGLIGIBLE = 1e-4  # a principal component this much smaller than the first is dropped
_ROUND_OFF = 1e-6  # of float32 data, relative to its size
_LEADING_DRIVE = 2  # deviation of the drive's first component, where each scalar has 1
_RIDGE = 1e-3  # keeps the linear part from leaning on directions that the data barely hold


def _results(layout: Layout, example: Examples) -> Array:
    x1 = [] if layout.latent else [example.x1 - angles_of(layout, example.x0)]
    parts = [example.ys.ravel(), *x1]
    return mirror_sign(layout, example.x0) * jnp.concatenate(parts)


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0))
def _flatten(layout: Layout, example: Examples) -> tuple[Array, Array, Array]:
    scalars, drive = flat_arguments(layout, example.starts, example.x0, example.params, example.us)
    return scalars, drive, _results(layout, example)


@eqx.filter_jit
def regression(model: Model, projector: Array, examples: Examples) -> tuple[Array, Array]:
    """The network's inputs, and the outputs that would make `model` right."""

    def one(example: Examples) -> tuple[Array, Array]:
        features = model.features(example.starts, example.x0, example.params, example.us)
        return features, projector @ (_results(model.layout, example) - model.baseline(features))

    return jax.vmap(one)(examples)


def _principal(
    waveforms: Float[np.ndarray, "examples size channels"], gram: np.ndarray, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Maps to and from the leading components of centred waveforms, with unit variance in all.

    Lengths between components are those between the sampled waveforms, each channel on its own
    scale, so that the loss is the error that a user measures.
    """
    examples, _, channels = waveforms.shape
    if channels == 0:
        return np.zeros((0, 0)), np.zeros((0, 0))
    values, vectors = np.linalg.eigh(gram)
    root = vectors * np.sqrt(np.maximum(values, _ROUND_OFF**2 * values[-1]))
    spread = np.sqrt((np.tensordot(waveforms, root, (1, 0)) ** 2).sum(axis=2).mean(axis=0))
    metric = np.kron(root.T, np.diag(1 / np.where(spread > 0, spread, 1) / np.sqrt(channels)))
    scaled = waveforms.reshape(examples, -1) @ metric.T
    variances, directions = np.linalg.eigh(scaled.T @ scaled)
    kept = int(np.clip((variances > _NEGLIGIBLE**2 * variances[-1]).sum(), 1, limit))
    leading = directions[:, ::-1][:, :kept]
    moving = np.resize(spread > 0, len(metric))  # a constant channel stays exactly constant
    return leading.T @ metric, np.linalg.solve(metric, leading) * moving[:, None]


def _spread(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each column, or zero where only round-off moves it."""
    spread = values.std(axis=0)
    return np.where(spread > _ROUND_OFF * abs(values).max(axis=0), spread, 0)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _gram(recipe: Recipe, size: int) -> np.ndarray:
    """Inner products of the basis functions on a window's samples."""
    assert recipe.window is not None
    functions = recipe.basis.decode(jnp.eye(size, dtype=jnp.float32), recipe.window + 1)
    return np.asarray(functions, float).T @ np.asarray(functions, float)


def _fit_arguments(
    scalars: np.ndarray, drives: np.ndarray, layout: Layout, recipe: Recipe
) -> tuple[dict[str, Any], np.ndarray]:
    """The maps before the network, and the features that they give."""
    centre, gain, drive_centre = scalars.mean(0), _reciprocal(_spread(scalars)), drives.mean(0)
    waveforms = (drives - drive_centre).reshape(len(drives), layout.size, layout.inputs)
    encoder, _ = _principal(waveforms, _gram(recipe, layout.size), recipe.width)
    encoded = (drives - drive_centre) @ encoder.T
    # One factor for all components: whitening would make much of those that matter least.
    boost = _LEADING_DRIVE / encoded[:, :1].std(axis=0).max(initial=_ROUND_OFF)
    maps = {
        "centre": centre,
        "gain": gain,
        "drive_centre": drive_centre,
        "encoder": boost * encoder,
    }
    return maps, np.hstack([gain * (scalars - centre), boost * encoded])


def _fit_results(
    features: np.ndarray, results: np.ndarray, layout: Layout, recipe: Recipe
) -> tuple[dict[str, Any], np.ndarray]:
    """The maps beside and after the network, and the projector that the decoder inverts."""
    maps = {"offset": results.mean(axis=0)}
    remainder = results - maps["offset"]
    if not layout.latent:
        normal = features.T @ features + _RIDGE**2 * len(features) * np.eye(features.shape[1])
        maps["linear"] = np.linalg.solve(normal, features.T @ remainder).T
        remainder -= features @ maps["linear"].T
    ys, x1 = np.split(remainder, [layout.size * layout.outputs], axis=1)
    waveforms = ys.reshape(-1, layout.size, layout.outputs)
    projector, decoder = _principal(waveforms, _gram(recipe, layout.size), recipe.width)
    if not layout.latent:
        projector = block_diag(projector, np.diag(_reciprocal(x1.std(axis=0))))
        decoder = block_diag(decoder, np.diag(x1.std(axis=0)))
    return maps | {"decoder": decoder}, np.asarray(projector)


def initial_model(
    examples: Examples,
    recipe: Recipe,
    latent: bool,
    clock: tuple[float, float] | None,
    angles: tuple[int, ...],
    key: PRNGKeyArray,
) -> tuple[Model, Array]:
    """A model scaled to `examples`, and the projector that its decoder inverts."""
    draft = Layout(
        states=examples.x0.shape[1],
        params=sum(leaf[0].size for leaf in jax.tree.leaves(examples.params)),
        inputs=examples.us.shape[2],
        outputs=examples.ys.shape[2],
        size=examples.us.shape[1],
        drive_components=0,
        components=0,
        latent=latent,
        odd=recipe.odd,
        clock=clock,
        angles=angles,
    )
    scalars, drives, results = (np.asarray(part, float) for part in _flatten(draft, examples))
    before, features = _fit_arguments(scalars, drives, draft, recipe)
    after, projector = _fit_results(features, results, draft, recipe)
    layout = dataclasses.replace(
        draft, drive_components=len(before["encoder"]), components=len(projector)
    )
    maps = {name: jnp.asarray(value, jnp.float32) for name, value in (before | after).items()}
    model = Model(layout, recipe.width, recipe.blocks, key)
    model = eqx.tree_at(lambda m: [getattr(m, name) for name in maps], model, list(maps.values()))
    return model, jnp.asarray(projector, jnp.float32)
