"""Weights files of the windowed and whole-trajectory forms."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._base.arguments import check_count
from ..._model.grid import Grid
from .._data.coverage import coverage_from_json
from .._data.fingerprint import Fingerprint
from .._model.held_out import HeldOut
from .._model.model import CONVENTION, Layout, Model
from .._model.shear import Shear
from .._model.shooting import ShootingModel
from .._recipe import Recipe, from_json, to_json
from . import container

KIND = "surrogate"


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    """Write the fields of a surrogate."""
    model = fields["model"]
    networks = {"layout": model}
    if isinstance(model, ShootingModel):
        networks = {"layout": model.guess, "segment": model.segment}
    header = {
        "convention": CONVENTION,
        "recipe": to_json(fields["recipe"]),
        "grid": dataclasses.asdict(fields["grid"]),
        **{name: dataclasses.asdict(network.layout) for name, network in networks.items()},
        "signature": fields["signature"],
        "coverage": fields["coverage"].ranges,
        "fingerprint": json.loads(fields["fingerprint"].text),
        "held_out": fields["held_out"]._asdict(),
    }
    container.write(path, KIND, header, container.arrays_of(model), format_of(fields["recipe"]))


def format_of(recipe: Recipe) -> int:
    return 1 if recipe.segments is None else 3


def assemble(header: dict[str, Any], arrays: container.Arrays) -> dict[str, Any]:
    """The inverse of `write`."""
    recipe, grid = from_json(header["recipe"]), Grid(**header["grid"])
    if header["convention"] != CONVENTION:
        raise ValueError(f"its convention {header['convention']!r:.20} is unknown")
    skeleton = _skeleton(header["layout"], recipe, grid, arrays)
    if (segments := recipe.segments) is not None:
        segment = _skeleton(header["segment"], segments, grid, arrays)
        if (
            not skeleton.layout.latent
            or grid.steps % (segments.window or 1)
            or segment.layout.latent
        ):
            raise ValueError("its segments do not fill a whole trajectory")
        skeleton = ShootingModel(
            guess=skeleton,
            segment=segment,
            shear=eqx.filter_eval_shape(Shear.shaped, segment.layout.states, segment.layout.params),
            reach=jnp.zeros((len(arrays["reach"]), segment.layout.states), jnp.float32),
            usual_inputs=jnp.zeros((2, segment.layout.inputs), jnp.float32),
            grid=grid,
            recipe=recipe,
        )
    return {
        "model": container.fill(skeleton, arrays),
        "recipe": recipe,
        "grid": grid,
        "signature": tuple(
            (str(name), tuple(map(int, shape))) for name, shape in header["signature"]
        ),
        "coverage": coverage_from_json(header["coverage"]),
        "fingerprint": Fingerprint(json.dumps(header["fingerprint"])),
        "held_out": HeldOut(**{name: float(value) for name, value in header["held_out"].items()}),
    }


def _skeleton(
    fields: dict[str, Any], recipe: Recipe, grid: Grid, arrays: container.Arrays
) -> Model:
    layout, window = _layout(fields), check_count(recipe.window, "window")
    if layout.size != recipe.basis.size(window + 1) or layout.latent != (window == grid.steps):
        raise ValueError("its window and basis do not fit its network")
    # Only shapes are built from the header's claims, and only once they could be true.
    numbers = sum(array.size for array in arrays.values())
    sizes = [value for value in vars(layout).values() if isinstance(value, int)]
    if max(recipe.width, *sizes) > numbers:
        raise ValueError("its header claims a larger network than it holds")
    return eqx.filter_eval_shape(Model, layout, recipe.width, recipe.blocks, jax.random.key(0))


def _layout(fields: dict[str, Any]) -> Layout:
    fields = dict(fields)
    clock, latent, odd = (fields.pop(name) for name in ("clock", "latent", "odd"))
    if clock is not None:
        t0, t1 = map(float, clock)
        clock = t0, t1
    sizes = {name: check_count(value, name, 0) for name, value in fields.items()}
    return Layout(clock=clock, latent=bool(latent), odd=bool(odd), **sizes)
