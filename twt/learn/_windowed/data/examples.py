"""Examples of what one module type does over one window."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree


class Examples(eqx.Module):
    """Waveforms are in the recipe's basis."""

    starts: Float[Array, " examples"]
    x0: Float[Array, "examples states"]
    params: PyTree
    us: Float[Array, "examples size inputs"]
    ys: Float[Array, "examples size outputs"]
    x1: Float[Array, "examples states"]

    def __len__(self) -> int:
        return len(self.x0)

    def __getitem__(self, index: Any) -> "Examples":
        return jax.tree.map(lambda leaf: leaf[index], self)
