"""Weights files."""

import dataclasses
import json
import os
from typing import Any

import equinox as eqx
import jax

from .._arrays import count
from .._grid import Grid
from . import _container
from ._coverage import Coverage
from ._fingerprint import Fingerprint
from ._model import Layout, Model
from ._recipe import from_json, to_json
from ._surrogate import HeldOut, Surrogate

_KIND = "surrogate"


def save(surrogate: Surrogate, path: str | os.PathLike[str]) -> None:
    header = {
        "convention": surrogate.convention,
        "recipe": to_json(surrogate.recipe),
        "grid": dataclasses.asdict(surrogate.grid),
        "layout": dataclasses.asdict(surrogate.model.layout),
        "signature": surrogate.signature,
        "coverage": surrogate.coverage.ranges,
        "fingerprint": json.loads(surrogate.fingerprint.text),
        "held_out": surrogate.held_out._asdict(),
    }
    _container.write(path, _KIND, header, _container.arrays_of(surrogate.model))


def load(path: str | os.PathLike[str]) -> Surrogate:
    """Read a file that `Surrogate.save` or `twt train` wrote. Nothing in it is executed.

    Raises:
        ValueError: The file is damaged, is of a newer format, or is larger than 1 GiB.
        OSError: It cannot be opened.
    """
    try:
        header, arrays = _container.read(path, _KIND)
        try:
            return _assemble(header, arrays)
        except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError) as error:
            raise ValueError(f"its header is malformed ({error!r:.80})") from error
    except ValueError as error:
        raise ValueError(
            f"Cannot load {os.fspath(path)!r}: {str(error).rstrip('.')}. Fetch the file again, or "
            "rebuild it with `twt train`."
        ) from error


def _assemble(header: dict[str, Any], arrays: _container.Arrays) -> Surrogate:
    recipe, grid = from_json(header["recipe"]), Grid(**header["grid"])
    layout = _layout(header["layout"])
    window = count(recipe.window, "window")
    if header["convention"] != Surrogate.convention:
        raise ValueError(f"its convention {header['convention']!r:.20} is unknown")
    if layout.size != recipe.basis.size(window + 1) or layout.latent != (window == grid.steps):
        raise ValueError("its window and basis do not fit its network")
    # Only shapes are built from the header's claims, and only once they could be true.
    numbers = sum(array.size for array in arrays.values())
    sizes = [value for value in vars(layout).values() if isinstance(value, int)]
    if max(recipe.width, *sizes) > numbers:
        raise ValueError("its header claims a larger network than it holds")
    skeleton = eqx.filter_eval_shape(Model, layout, recipe.width, recipe.blocks, jax.random.key(0))
    return Surrogate(
        model=_container.fill(skeleton, arrays),
        recipe=recipe,
        grid=grid,
        signature=tuple((str(name), tuple(map(int, shape))) for name, shape in header["signature"]),
        coverage=coverage_from_json(header["coverage"]),
        fingerprint=Fingerprint(json.dumps(header["fingerprint"])),
        held_out=HeldOut(**{name: float(value) for name, value in header["held_out"].items()}),
    )


def coverage_from_json(ranges: list[Any]) -> Coverage:
    return Coverage(tuple((str(name), float(low), float(high)) for name, low, high in ranges))


def _layout(fields: dict[str, Any]) -> Layout:
    fields = dict(fields)
    clock, latent, odd = (fields.pop(name) for name in ("clock", "latent", "odd"))
    if clock is not None:
        t0, t1 = map(float, clock)
        clock = t0, t1
    sizes = {name: count(value, name, 0) for name, value in fields.items()}
    return Layout(clock=clock, latent=bool(latent), odd=bool(odd), **sizes)
