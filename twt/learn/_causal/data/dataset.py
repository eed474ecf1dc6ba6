"""Runs of one module at one step, as the causal form learns from them."""

import dataclasses
import hashlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..._coverage import Coverage, spans_of_runs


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

    def coverage(self) -> Coverage:
        spans = spans_of_runs(dict(zip(self.names, self.values.T, strict=True)), self.us, self.ys)
        return Coverage(tuple((name, *span) for name, span in spans.items()))

    def digest(self) -> str:
        arrays = self.us, self.ys, self.valid, self.values
        return hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays))).hexdigest()
