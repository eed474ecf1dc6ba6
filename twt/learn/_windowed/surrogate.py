import dataclasses
import json
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from ..._base.arguments import check_count
from ..._base.arrays import cast, refuse_complex
from ..._base.trees import path_name
from ..._core.basis import Chebyshev, Samples
from ..._model.dynamics import Dynamics
from ..._model.grid import Grid
from .._coverage import coverage_from_json
from .._recipe import Recipe, from_json, to_json
from .._storage import container
from .._surrogate import CONVENTION, Coupled, HeldOut, Surrogate
from .data.fingerprint import Fingerprint
from .model import Layout, Model

_SAME_TIME = 1e-6  # relative; an error in the step that is far below any network's own

Signature = tuple[tuple[str, tuple[int, ...]], ...]


def signature_of(params: PyTree) -> Signature:
    """The names and shapes of one module's parameters."""
    leaves = jax.tree.leaves_with_path(eqx.filter(params, eqx.is_array_like))
    return tuple((path_name(path), getattr(leaf, "shape", ())) for path, leaf in leaves)


class WindowedSurrogate(Surrogate):
    """One of the windowed or the shooting form. `Surrogate` describes it."""

    signature: Signature = eqx.field(static=True, repr=False)

    @property
    def window(self) -> int:
        assert self.recipe.window is not None
        return self.recipe.window

    @property
    def basis(self) -> Samples | Chebyshev:
        return self.recipe.basis

    def __call__(
        self,
        dynamics: Dynamics,
        ts: Float[Array, " points"],
        x0: Float[Array, " states"],
        us: Float[Array, "size inputs"],
        params: PyTree,
    ) -> tuple[Float[Array, "size outputs"], Float[Array, " states"] | None]:
        layout = self.model.layout
        for what, trained, given in (
            ("windows of this many steps", self.window, len(ts) - 1),
            ("a state of shape", (layout.states,), x0.shape),
            ("inputs of shape", (layout.size, layout.inputs), us.shape),
            ("the parameters", self.signature, signature_of(params)),
        ):
            if trained != given:
                raise ValueError(
                    f"This surrogate was trained for {what}: {trained}, but got {given}. Train one "
                    "for this system with `twt train`."
                )
        refuse_complex(eqx.filter(params, eqx.is_array), "params")
        model, us = cast((self.model, us), x0.dtype)
        return model(ts[0], x0, params, us)

    def check_grid(self, grid: Grid) -> None:
        own, layout = self.grid, self.model.layout
        if not math.isclose(grid.dt, own.dt, rel_tol=_SAME_TIME):
            fault = f"a step of {own.dt:.7g}, but the grid's is {grid.dt:.7g}"
        elif layout.latent and grid.steps != own.steps:
            fault = f"whole trajectories of {own.steps} steps, but the grid has {grid.steps}"
        elif grid.steps % self.window:
            fault = f"windows of {self.window} steps, which do not fill the grid's {grid.steps}"
        elif self._is_forced and not own.t0 - own.dt / 2 < grid.t0 < grid.t1 < own.t1 + own.dt / 2:
            fault = (
                f"a forced system from t = {own.t0:.7g} to {own.t1:.7g}, but the grid runs from "
                f"{grid.t0:.7g} to {grid.t1:.7g}"
            )
        else:
            return
        raise ValueError(
            f"This surrogate was trained for {fault}. Solve on twt.Grid(t1={own.t1}, "
            f"steps={own.steps}, t0={own.t0}), or train one for this grid with `twt train`."
        )

    @property
    def _is_forced(self) -> bool:
        return any(name == "t" for name, _, _ in self.coverage.ranges)

    def _contents(self) -> tuple[dict[str, Any], container.Arrays, int]:
        header = {
            "convention": CONVENTION,
            "recipe": to_json(self.recipe),
            "grid": dataclasses.asdict(self.grid),
            **{name: _layout_to_json(layout) for name, layout in self.model.layouts.items()},
            "signature": self.signature,
            "coverage": self.coverage.ranges,
            "fingerprint": json.loads(self.fingerprint.text),
            "held_out": self.held_out._asdict(),
            "coupled": self.coupled,
        }
        version = format_of(self.recipe, self.model.layout.angles)
        return header, container.arrays_of(self.model), version


def format_of(recipe: Recipe, angles: tuple[int, ...]) -> int:
    if recipe.segments is not None:
        return container.SHOOTING
    return container.ANGLES if angles else container.WINDOWED


def _layout_to_json(layout: Layout) -> dict[str, Any]:
    """Older formats have no entry for angles."""
    return {k: v for k, v in dataclasses.asdict(layout).items() if k != "angles" or v}


def read_windowed(
    header: dict[str, Any],
    arrays: container.Arrays,
    skeleton: Callable[[dict[str, Any], Recipe, Grid, container.Arrays], PyTree],
) -> WindowedSurrogate:
    """The inverse of `_contents`. `skeleton` gives the shapes of the model."""
    recipe, grid = from_json(header["recipe"]), Grid(**header["grid"])
    if header["convention"] != CONVENTION:
        raise ValueError(f"its convention {header['convention']!r:.20} is unknown")
    return WindowedSurrogate(
        model=container.fill(skeleton(header, recipe, grid, arrays), arrays),
        recipe=recipe,
        grid=grid,
        signature=tuple((str(name), tuple(map(int, shape))) for name, shape in header["signature"]),
        coverage=coverage_from_json(header["coverage"]),
        fingerprint=Fingerprint(json.dumps(header["fingerprint"])),
        held_out=HeldOut(**{name: float(value) for name, value in header["held_out"].items()}),
        coupled=_coupled(*header["coupled"]) if header.get("coupled") else None,
    )


def _coupled(error: Any, rho: Any, repairs: Any) -> Coupled:
    return Coupled(None if error is None else float(error), float(rho), tuple(map(str, repairs)))


def windowed_skeleton(
    header: dict[str, Any],
    recipe: Recipe,
    grid: Grid,
    arrays: container.Arrays,
    entry: str = "layout",
) -> Model:
    layout, window = _layout(header[entry]), check_count(recipe.window, "window")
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
    angles = tuple(check_count(state, "angles", 0) for state in fields.pop("angles", ()))
    sizes = {name: check_count(value, name, 0) for name, value in fields.items()}
    if max(angles, default=-1) >= sizes["states"]:
        raise ValueError("its angles are not among its states")
    return Layout(clock=clock, latent=bool(latent), odd=bool(odd), angles=angles, **sizes)
