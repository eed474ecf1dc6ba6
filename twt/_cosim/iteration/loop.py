"""Iterating one window. Mixers propose points, and only this loop judges them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._base.arrays import nonzero
from ..._base.trees import add, times
from ..._model.solution import RESULTS
from ..coupling.layout import Blocks
from .growth import GrowthGuard
from .mixers import Mixer, Rows
from .models import Model
from .norms import converged_channels, defect_and_size, flat
from .patience import Patience, Progress

# A step is at most this over `rtol` times the defect. Otherwise a loop without a solution, such as
# y = y + 1, is driven out to where its defect looks small.
_LONGEST_STEP = 0.01
# The most that a model of earlier windows may add to a step, and to the converged point that the
# next guess starts from, in defects. Fitted to noise, it can be close to singular.
_TRUST, _LAST_STEP = 30, 3
_NOISE = 10  # times `rtol`: a box's own noise may be a good part of a secant that short
_NOISE_SAMPLES = 5


class SolverOptions(Protocol):
    rtol: float
    atol: float
    max_steps: int


class Attempt(NamedTuple):
    result: Any
    residuals: list[float]  # of the guess, and after each iteration
    best: Blocks  # the nearest to the fixed point that is known
    channel: int  # that has the largest residual there, if it failed


class WindowIteration:
    """Iterates one window from one guess.

    Mixers get each port as a row. Its peak in earlier windows is appended as one more sample, so
    that a port that has died away is not held to the size of its own noise.
    """

    def __init__(
        self,
        sweep: Callable[[Blocks], Blocks],
        solver: SolverOptions,
        guess: Blocks,
        floors: dict[int, np.ndarray],
    ) -> None:
        self._sweep, self._solver, self._guess, self._floors = sweep, solver, guess, floors
        self._rtol, self._atol = solver.rtol, solver.atol
        self._resolution = max(self._rtol, float(np.finfo(float).eps))
        self._row_lengths = [b[0].size + 1 for b in guess.values() for _ in range(len(b))]

    def run(
        self,
        mixer: Mixer,
        patience: Patience,
        model: Model | None,
        guard: GrowthGuard | None,
        on_sweep: Callable[[], None],
    ) -> Attempt:
        x = best = self._rows(self._guess)
        progress = sound = None
        retreats = patience.retreats
        residuals, values, defects, channel = [], [], [], 0

        def ended(result: Any) -> Attempt:
            blocks = self._blocks(best)
            return Attempt(result=result, residuals=residuals, best=blocks, channel=channel)

        while True:
            fx = self._fn(x)
            on_sweep()
            with np.errstate(all="ignore"):
                defect, size = defect_and_size(x, fx)
                residuals.append(float((defect / (scale := nonzero(size))).max()))
            if not np.isfinite(residuals[-1] + size.max()):
                if sound is not None and retreats:
                    x, retreats = times(0.5, add(sound, 1.0, x)), retreats - 1
                    residuals.pop()
                    continue
                return ended(
                    RESULTS.diverged if progress and progress.has_grown else RESULTS.nonfinite
                )
            values.append(flat(fx))
            defects.append(values[-1] - flat(x))
            if (met := converged_channels(defect, size, self._rtol, self._atol)).all():
                best = fx if model is None else self._learn(model, values, defects, scale)
                return ended(RESULTS.successful)

            progress = progress or Progress(patience, defect)
            progress.update(defect, scale, int(met.sum()))
            if progress.is_best:
                best, channel = x, int((defect / scale).argmax())
            if progress.is_hopeless or len(residuals) > self._solver.max_steps:
                return ended(RESULTS.diverged if progress.has_grown else RESULTS.max_steps_reached)

            proposal = self._step(mixer, x, fx, scale, model)
            if guard is not None and not guard.admits(*map(self._blocks, (x, fx, proposal))):
                return ended(RESULTS.diverged)
            x, sound = proposal, x

    def _learn(self, model: Model, values: list[Any], defects: list[Any], scale: Any) -> Rows:
        """Teach `model` a converged window. Returns one more step, for a better next guess."""
        if len(values) > 1:
            noise = _NOISE * self._resolution
            model.learn(np.array(values).T, np.array(defects).T, self._spread(scale), noise)
        step = self._limited(model.correction(defects[-1]), _LAST_STEP, defects[-1], scale)
        return self._unflat(values[-1] + step)

    def noise(self, near: Blocks, distance: float) -> np.ndarray:
        """The roughness of each channel of the sweep within `distance` of `near`, both relative."""
        x, factors = self._rows(near), 1 + distance * np.linspace(-1, 1, _NOISE_SAMPLES)
        # The second difference of a smooth map, over so short a distance, is next to nothing.
        values = [self._fn(times(factor, x)) for factor in factors]
        found = []
        for before, middle, after in zip(values, values[1:], values[2:], strict=False):
            bend, size = defect_and_size(times(0.5, add(before, 1.0, after)), middle)
            found.append(bend / nonzero(size))
        return np.max(found, axis=0)

    def _step(self, mixer: Mixer, x: Rows, fx: Rows, scale: Any, model: Model | None) -> Rows:
        value = flat(fx)
        defect = value - flat(x)
        if model is not None:
            fx = self._unflat(
                value + self._limited(model.correction(defect), _TRUST, defect, scale)
            )
        with np.errstate(all="ignore"):
            step = flat(mixer.step(self._fn, x, fx)) - value
        longest = _LONGEST_STEP / self._resolution
        return self._unflat(value + self._limited(step, longest, defect, scale))

    def _limited(
        self, step: np.ndarray, factor: float, defect: np.ndarray, scale: Any
    ) -> np.ndarray:
        """`step`, shortened to at most `factor` times the defect."""
        length, size = (abs(np.array([step, defect])) / self._spread(scale)).max(1).tolist()
        return step * (factor * size / length) if length > factor * size else step

    def _fn(self, x: Rows) -> Rows:
        return self._rows(self._sweep(self._blocks(x)))

    def _rows(self, x: Blocks) -> Rows:
        return [
            np.concatenate([block.reshape(len(block), -1), self._floors[n][:, None]], 1)
            for n, block in x.items()
        ]

    def _blocks(self, x: Rows) -> Blocks:
        pairs = zip(self._guess.items(), x, strict=True)
        return {n: rows[:, :-1].reshape(like.shape) for (n, like), rows in pairs}

    def _unflat(self, vector: np.ndarray) -> Rows:
        rows = []
        for block in self._guess.values():
            count = block.size + len(block)
            rows.append(vector[:count].reshape(len(block), -1))
            vector = vector[count:]
        return rows

    def _spread(self, by_channel: np.ndarray) -> np.ndarray:
        """A value for each channel, repeated for each of its entries in a flat iterate."""
        return by_channel.repeat(self._row_lengths)
