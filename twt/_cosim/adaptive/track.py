"""The outputs of one module type, as functions of time."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._base.extrapolation import by_matrix_products
from ..polynomials import interpolated

ON_A_SAMPLE = 1e-7  # of a step: far above the round-off of a time
_RECENT = 11  # samples that a forecast is made from
_FARTHEST = 3  # times their span

Values = Float[np.ndarray, "points modules ports"]


class Piece(NamedTuple):
    """Samples at evenly spaced times. Nothing is known to jump between them."""

    ts: Float[np.ndarray, " points"]
    ys: Values

    @property
    def step(self) -> float:
        return (self.ts[-1] - self.ts[0]) / (len(self.ts) - 1)

    def at(
        self, ts: np.ndarray, held: Bool[np.ndarray, " ports"] | None, from_left: bool
    ) -> Values:
        """`from_left` gives the last of `ts` what a held output was just before."""
        if ts is self.ts and held is None:
            return self.ys
        last, columns = len(self.ts) - 1, self.ys.reshape(len(self.ts), -1)
        positions = np.minimum((ts - self.ts[0]) / self.step, last)
        found = interpolated(columns, positions).reshape(len(ts), *self.ys.shape[1:])
        if held is not None:
            passed = positions + ON_A_SAMPLE
            passed[-1] -= 2 * ON_A_SAMPLE * from_left
            found[..., held] = self.ys[np.maximum(passed.astype(int), 0)][..., held]
        return found


class Track:
    """The accepted pieces that a reader may still need, the one on trial, and a forecast beyond.

    Attributes:
        held: Which outputs are constant between jumps, if any.
        recent: The last samples, as far as they are evenly spaced and smooth.
        trial: What readers get of the window that is being solved.
    """

    def __init__(self, first: Piece, held: Bool[np.ndarray, " ports"] | None) -> None:
        """`first` is the guess for as long as nothing is accepted."""
        self.held, self.pieces, self.recent = held, list[Piece](), first
        self.trial: Piece | None = None
        self._forecast: Piece | None = first

    def accept(self, piece: Piece, needed_from: float, is_smooth: bool) -> None:
        """If `is_smooth`, it continues the piece before without a kink."""
        recent, joins = self.recent, is_smooth and self.pieces
        self.pieces = [each for each in self.pieces if each.ts[-1] > needed_from] + [piece]
        if (
            joins
            and len(piece.ts) < _RECENT
            and math.isclose(recent.step, piece.step, rel_tol=1e-6)
        ):
            parts = zip(recent, piece, strict=True)
            piece = Piece(*(np.concatenate([old[:-1], new])[-_RECENT:] for old, new in parts))
        self.recent, self.trial, self._forecast = piece, None, None

    def expect(self, forecast: Piece) -> None:
        self._forecast, self.trial = forecast, None

    def at(self, ts: np.ndarray, from_left: bool) -> Values:
        last = self.trial or (self.pieces[-1] if self.pieces else None)
        if last is not None and last.ts[0] <= ts[0] and ts[-1] <= last.ts[-1]:
            return last.at(ts, self.held, from_left)
        pieces = [*self.pieces, self.trial] if self.trial else self.pieces
        if last is None or ts[-1] > last.ts[-1] + ON_A_SAMPLE * last.step:
            pieces = [*pieces, self._beyond(ts[-1])]
        if ts[0] >= pieces[-1].ts[0]:
            return pieces[-1].at(ts, self.held, from_left)
        starts = np.array([each.ts[0] - ON_A_SAMPLE * each.step for each in pieces])
        starts[0], cuts = -np.inf, ts.copy()
        cuts[-1] -= 2 * ON_A_SAMPLE * pieces[-1].step * from_left
        edges = [*np.searchsorted(np.maximum.accumulate(cuts), starts).tolist(), len(ts)]
        parts = zip(pieces, edges, edges[1:], strict=False)
        return np.concatenate(
            [p.at(ts[a:b], self.held, from_left and b == len(ts)) for p, a, b in parts if a < b]
        )

    def times(self, start: float, end: float) -> np.ndarray:
        """Those of its samples that lie between the two."""
        pieces = [*self.pieces, self.trial] if self.trial else self.pieces
        ts = np.concatenate([[], *(each.ts for each in pieces if each.ts[-1] > start)])
        return ts[(start < ts) & (ts < end)]

    def _beyond(self, end: float) -> Piece:
        if self.trial is not None:
            return self._continued(self.trial, end)
        if self._forecast is None or (self.pieces and self._forecast.ts[-1] < end):
            self._forecast = self._continued(self.recent, end)
        return self._forecast

    def _continued(self, piece: Piece, end: float) -> Piece:
        start, last = piece.ts[-1], piece.ys[-1]
        steps = max(1, math.ceil((end - start) / piece.step))
        if steps > _FARTHEST * len(piece.ts):
            return Piece(np.array([start, end]), np.array([last, last]))
        ys = by_matrix_products(piece.ys.transpose(2, 0, 1), steps + 1).transpose(1, 2, 0)
        if self.held is not None:
            ys[..., self.held] = last[:, self.held]
        return Piece(start + piece.step * np.arange(steps + 1), ys)
