"""Recordings at one even step."""

import numpy as np

from ...._base.limits import check_steps
from ...._model.grid import Grid
from .dataset import Dataset
from .recordings import Runs
from .values import named_values

_EVEN = 0.05  # of the step: how far rounded times may lie from an even grid


def _common_step(ts: list[np.ndarray]) -> float:
    """The runs' own if they are evenly spaced, and otherwise a round number near the usual one."""
    means = np.array([(t[-1] - t[0]) / (len(t) - 1) for t in ts])
    step = sum(t[-1] - t[0] for t in ts) / sum(len(t) - 1 for t in ts)

    def fits(step: float) -> bool:
        return all(abs(t - t[0] - step * np.arange(len(t))).max() <= _EVEN * step for t in ts)

    # Jitter or rounding must not turn a step of 0.1 into 0.100003.
    for candidate in (float(f"{step:.2g}"), step):
        if fits(candidate) and abs(candidate - step) <= max(_scatter(ts, means), 1e-9 * step):
            return candidate
    spacings = np.concatenate([np.diff(t) for t in ts])
    usual = float(np.median(spacings[spacings > 0]))
    rounded = (float(f"{usual:.{digits}g}") for digits in (1, 2))
    return next(each for each in rounded if abs(each - usual) <= _EVEN * usual)


def _scatter(ts: list[np.ndarray], means: np.ndarray) -> float:
    """The uncertainty of the step that the unevenness of the times leaves."""
    return max(np.ptp(np.diff(t)) / (len(t) - 1) for t in ts) + np.ptp(means)


def evenly_spaced(runs: Runs) -> tuple[Dataset, Grid]:
    """The data, each run from its own start, and the grid of the longest."""
    step = _common_step(runs.ts)
    check_steps(
        max(t[-1] - t[0] for t in runs.ts) / step,
        f"At the usual step of the recordings, {step:g}, the longest has",
        "Correct any stray time, or split the recording at its gaps.",
    )

    def resample(t: np.ndarray, samples: np.ndarray) -> np.ndarray:
        times = t[0] + step * np.arange(max(1, int((t[-1] - t[0]) / step + _EVEN)) + 1)
        if len(times) == len(t) and abs(times - t).max() <= _EVEN * step:
            return samples
        columns = [np.interp(times, t, column) for column in samples.T]
        return np.reshape(columns, (len(columns), len(times))).T

    numbers = named_values(runs.x0, runs.params).numbers
    us, ys = (list(map(resample, runs.ts, waveforms)) for waveforms in (runs.us, runs.ys))
    data = Dataset.of(us, ys, np.transpose(list(numbers.values())), list(numbers))
    steps = data.ys.shape[1] - 1
    return data, Grid(steps * step, steps)
