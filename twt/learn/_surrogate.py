import math
import os

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .._base.arrays import cast, refuse_complex
from .._base.trees import path_name
from .._core.basis import Chebyshev, Samples
from .._core.operators.base import AbstractOperator
from .._model.dynamics import Dynamics
from .._model.grid import Grid
from ._data.coverage import Coverage
from ._data.fingerprint import Fingerprint
from ._model.held_out import HeldOut
from ._model.model import CONVENTION, Model
from ._model.shooting import ShootingModel
from ._recipe import Recipe
from ._storage import weights

_SAME_TIME = 1e-6  # relative; an error in the step that is far below any network's own

Signature = tuple[tuple[str, tuple[int, ...]], ...]


def signature_of(params: PyTree) -> Signature:
    """The names and shapes of one module's parameters."""
    leaves = jax.tree.leaves_with_path(eqx.filter(params, eqx.is_array_like))
    return tuple((path_name(path), getattr(leaf, "shape", ())) for path, leaf in leaves)


class Surrogate(AbstractOperator):
    """A trained network in place of one module type's integrator.

    `train`, `fit` and `load` return one. It computes in the dtype of the solve, and never calls the
    dynamics. One of the causal form is also a module, which stands wherever a `BlackBox` does.

    Attributes:
        recipe: How it was trained.
        grid: The grid that it was trained on.
        coverage: The range of its training data.
        fingerprint: Recognises the equation that it was trained on; `None` for the causal form.
        held_out: Its `median`, `mean` and `p95` relative error over one window, in isolation. For
            the causal form it is over a whole run, in the worst output, relative to how much that
            varies within a run.

    The causal form also has `output_errors`, the same three figures of each output's
    root-mean-square error in its own units, by name; `runs`, the number that were spent or given;
    and `failed_runs`.
    """

    model: Model | ShootingModel = eqx.field(repr=False)
    recipe: Recipe = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    signature: Signature = eqx.field(static=True, repr=False)
    coverage: Coverage = eqx.field(static=True)
    fingerprint: Fingerprint = eqx.field(static=True, repr=False)
    held_out: HeldOut = eqx.field(static=True)

    convention = CONVENTION
    learned = True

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
        """Raise unless `grid` has the step, and if it matters the span, that it was trained on."""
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, atomically. Weights are stored in float32.

        Args:
            path: The file to write or replace.
        """
        weights.write(path, vars(self))
