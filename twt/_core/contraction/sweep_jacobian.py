"""The Jacobian of one window's sweep."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._model.conventions import CONVENTION_ORDERS
from ..axes import Iterate
from ..basis import Samples
from ..sweep import Sweep
from .eigenvalues import causal_radius, gain, radius
from .matrices import JacobianProducts, Matrix, restrict


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """Facts about the Jacobian of the sweep, each the worst over the windows.

    Attributes:
        rho: The spectral radius. Picard converges locally iff `rho < 1`.
        converged: Whether the estimates converged.
        gain: The largest singular value: the transient growth that `rho` does not show.
        causal: Whether no output depends on a later input, beyond the declared stencil.
    """

    rho: float
    converged: bool
    gain: float
    causal: bool


def _outputs(sweep: Sweep, x: Iterate) -> Iterate:
    return sweep(x)[0]


class SweepJacobian:
    """`J_F` at the waveforms `x`. It acts on `x` flattened, and its methods run on the host.

    `jit` compiles the products.
    """

    def __init__(self, sweep: Sweep, x: Iterate, jit: Any = eqx.filter_jit) -> None:
        self.sweep, self.x = sweep, x
        self.products = JacobianProducts(_outputs, sweep, x, jit)

    @functools.cached_property
    def _matrix(self) -> Matrix:
        return self.products.matrix()

    @property
    def _samples(self) -> np.ndarray:
        """The sample to which each row and column belongs."""
        leaves = jax.tree.leaves(self.x)
        return np.concatenate([np.indices(leaf.shape)[1].ravel() for leaf in leaves])

    def gain(self, steps: int) -> float:
        """The largest singular value over the first `steps` steps."""
        return gain(restrict(self._matrix, np.flatnonzero(self._samples <= steps))).value

    def spectrum(self) -> Spectrum:
        operators, estimate = self.sweep.operators.values(), None
        if all(isinstance(op.basis, Samples) for op in operators):
            # A stencil reads ahead until it is full, so the samples up to there are one instant.
            opening = max(CONVENTION_ORDERS[op.convention] for op in operators) - 1
            estimate = causal_radius(self._matrix, np.maximum(self._samples, opening))
        rho, largest = estimate or radius(self._matrix), gain(self._matrix)
        return Spectrum(
            rho=rho.value,
            converged=rho.converged and largest.converged,
            gain=largest.value,
            causal=estimate is not None or largest.value == 0,
        )
