"""Weights files of the causal form, which are of format 2."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.arguments import check_count
from ..._model.conventions import check_convention
from ..._model.grid import Grid
from ..._model.ports import port_names
from .._data.coverage import coverage_from_json
from .._model.causal import CausalLayout, shapes_of
from .._model.held_out import HeldOut
from .._model.interface import Interface
from .._recipe import from_json, to_json
from . import container
from .weights import KIND

FORMAT = 2
_HIGHEST_DEGREE = 8  # it bounds the work that a file can ask for


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    """Write the fields of a causal surrogate."""
    header = {
        "recipe": to_json(fields["recipe"]),
        "interface": fields["interface"]._asdict() | {"grid": dataclasses.asdict(fields["grid"])},
        "layout": dataclasses.asdict(fields["model"].layout),
        "coverage": fields["coverage"].ranges,
        "held_out": fields["held_out"],
        "errors": fields["errors"],
        "runs": fields["runs"],
        "failed_runs": fields["failed_runs"],
    }
    container.write(path, KIND, header, container.arrays_of(fields["model"], np.float64), FORMAT)


def assemble(header: dict[str, Any], arrays: container.Arrays) -> dict[str, Any]:
    """The inverse of `write`."""
    layout = CausalLayout(**{n: check_count(size, n, 0) for n, size in header["layout"].items()})
    interface = _interface(header["interface"])
    if layout.depth > len(arrays) or not 0 < layout.degree <= _HIGHEST_DEGREE:
        raise ValueError("its header claims a larger network than it holds")
    errors = tuple(HeldOut(*map(float, each)) for each in header["errors"])
    sizes = tuple(map(len, (interface.inputs, interface.outputs, interface.names, errors)))
    if sizes != (layout.inputs, layout.outputs, layout.values, layout.outputs):
        raise ValueError("its ports do not fit its network")
    if layout.pairs > layout.modes or layout.inner_pairs > layout.inner_modes or not layout.depth:
        raise ValueError("its filters do not fit its network")
    return {
        "model": container.fill(shapes_of(layout), arrays),
        "recipe": from_json(header["recipe"]),
        "interface": interface,
        "coverage": coverage_from_json(header["coverage"]),
        "held_out": HeldOut(*map(float, header["held_out"])),
        "errors": errors,
        "runs": check_count(header["runs"], "runs"),
        "failed_runs": check_count(header["failed_runs"], "failed_runs", 0),
    }


def _interface(fields: dict[str, Any]) -> Interface:
    return Interface(
        inputs=port_names(list(fields["inputs"]), "inputs"),
        outputs=port_names(list(fields["outputs"]), "outputs"),
        convention=check_convention(fields["convention"]),
        grid=Grid(**fields["grid"]),
        names=tuple(map(str, fields["names"])),
        texts=tuple((str(name), str(text)) for name, text in fields["texts"]),
        is_recorded=bool(fields["is_recorded"]),
    )
