import abc
import math
import os
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._core.operators.base import AbstractOperator
from .._model.grid import Grid
from ._coverage import Coverage
from ._recipe import Recipe
from ._storage import container

KIND = "surrogate"
CONVENTION = "cubic"  # of the integrator that makes examples from an equation


class HeldOut(NamedTuple):
    """Relative errors of the output over one window, on systems that training never saw."""

    median: float
    mean: float
    p95: float


class Coupled(NamedTuple):
    """What a surrogate does in the system that it was trained for."""

    error: float | None
    rho: float
    repairs: tuple[str, ...] = ()

    @property
    def margin(self) -> float:
        return 1 / self.rho if self.rho else math.inf

    def __str__(self) -> str:
        error = "no solution" if self.error is None else f"error {100 * self.error:.3g}%"
        repairs = f", after {' and '.join(self.repairs)}" * bool(self.repairs)
        return (
            f"{error}{repairs}. ρ is {self.rho:.2g}, and reaches 1 at about {self.margin:.3g} "
            "times this coupling"
        )


def summarise(errors: np.ndarray) -> HeldOut:
    return HeldOut(
        median=float(np.median(errors)),
        mean=float(errors.mean()),
        p95=float(np.percentile(errors, 95)),
    )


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
        coupled: The solve of the system that it was trained for. `error` is that of the worst
            output, relative to its variation, or `None` if no solution was found. `rho` is the
            sweep's spectral radius along the true solution, `margin` its reciprocal, and `repairs`
            what training added so that it composes. `None` for the causal form and older files.

    The causal form also has `output_errors`, the same three figures of each output's
    root-mean-square error in its own units, by name; `runs`, the number that were spent or given;
    and `failed_runs`.
    """

    model: Any = eqx.field(repr=False)
    recipe: Recipe = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    coverage: Coverage = eqx.field(static=True)
    fingerprint: Any = eqx.field(static=True, repr=False, default=None, kw_only=True)
    held_out: HeldOut = eqx.field(static=True)
    coupled: Coupled | None = eqx.field(static=True, default=None, kw_only=True)

    convention = CONVENTION
    learned = True

    @abc.abstractmethod
    def check_grid(self, grid: Grid) -> None:
        """Raise unless `grid` has the step, and if it matters the span, that it was trained on."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, atomically. Weights are in float32, but for the causal form's.

        Args:
            path: The file to write or replace.
        """
        header, arrays, version = self._contents()
        container.write(path, KIND, header, arrays, version)

    @abc.abstractmethod
    def _contents(self) -> tuple[dict[str, Any], container.Arrays, int]:
        """The header, the arrays and the format of its file."""
