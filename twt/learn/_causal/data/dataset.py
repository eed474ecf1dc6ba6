"""Runs of one module at one step, as the causal form learns from them."""

import dataclasses
import hashlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..._coverage import Coverage, spans_of_runs

_SET_ASIDE = 0.1  # of the runs: one such share is held out, and another picks the best weights
_FEWEST_FOR_BOTH = 10


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dataset:
    """A shorter run is continued with its last sample, where `valid` is false."""

    us: Float[np.ndarray, "runs samples inputs"]
    ys: Float[np.ndarray, "runs samples outputs"]
    valid: Bool[np.ndarray, "runs samples"]
    values: Float[np.ndarray, "runs values"]
    names: tuple[str, ...]  # of the values

    @staticmethod
    def of(
        us: Sequence[np.ndarray], ys: Sequence[np.ndarray], values: np.ndarray, names: Sequence[str]
    ) -> "Dataset":
        lengths = np.array([len(y) for y in ys])
        rows = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
        return Dataset(
            us=np.array([u[row] for u, row in zip(us, rows, strict=True)]),
            ys=np.array([y[row] for y, row in zip(ys, rows, strict=True)]),
            valid=np.arange(lengths.max()) < lengths[:, None],
            values=np.asarray(values, float).reshape(len(ys), len(names)),
            names=tuple(names),
        )

    def __len__(self) -> int:
        return len(self.ys)

    def __getitem__(self, runs: np.ndarray) -> "Dataset":
        arrays = ("us", "ys", "valid", "values")
        return dataclasses.replace(self, **{name: getattr(self, name)[runs] for name in arrays})

    def split(self, seed: int) -> tuple["Dataset", "Dataset", "Dataset"]:
        """Whole runs for training, for validation and to hold out.

        With few runs, the last two are the same.
        """
        order = np.random.default_rng(seed).permutation(len(self))
        share = round(_SET_ASIDE * len(self))
        if len(self) < _FEWEST_FOR_BOTH:
            return self[order[1:]], self[order[:1]], self[order[:1]]
        return self[order[2 * share :]], self[order[share : 2 * share]], self[order[:share]]

    def coverage(self) -> Coverage:
        spans = spans_of_runs(dict(zip(self.names, self.values.T, strict=True)), self.us, self.ys)
        return Coverage(tuple((name, *span) for name, span in spans.items()))

    def digest(self) -> str:
        arrays = self.us, self.ys, self.valid, self.values
        return hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays))).hexdigest()
