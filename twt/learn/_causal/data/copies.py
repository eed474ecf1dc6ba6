"""Recordings that repeat each other, and so cannot test a model that has learned one of them."""

import warnings

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components

from ...._base.arrays import nonzero
from .dataset import Dataset

_SAME = 1e-3  # of a signal's spread: what writing it with fewer digits may do
_NOISIEST = 0.3  # of an input's spread: a sensor's noise, when an experiment is run again
_CHANCE = 3  # standard errors, within which neighbouring samples of white noise seem correlated
_COMPARED = 256  # samples, spread over the longest run
_PASSAGE = 32  # samples that no two independent recordings have in common, unless they rest
_OVERLAP = 0.25  # of a run's passages


def _alike(data: Dataset, signals: np.ndarray, noise: float) -> Bool[np.ndarray, "runs runs"]:
    """Whether two runs have equal values, and equal `signals` but for white `noise`."""
    scaled = signals / nonzero(signals[data.valid].std(0))
    alike = (data.values[:, None] == data.values).all(2)
    lengths = data.valid.sum(1)
    for run, length in enumerate(lengths):  # against the longer runs
        samples = np.unique(np.linspace(1, length - 1, _COMPARED).astype(int))
        gap, before = (scaled[:, n] - scaled[run, n] for n in (samples, samples - 1))
        squares = np.mean(gap**2, 1)
        is_white = np.mean(gap * before, 1) < _CHANCE * squares / max(len(samples), 32) ** 0.5
        is_same = (squares <= _SAME**2) | (is_white & (squares <= noise**2))
        alike[run] &= (lengths >= length) & is_same.all(1)
    return alike


def without_copies(data: Dataset) -> Dataset:
    """Leave out each run that another one holds whole, with a warning."""
    within = _alike(data, np.concatenate([data.us, data.ys], 2), 0)
    within &= ~within.T | np.tri(len(data), k=-1, dtype=bool)  # of equals, the first stays
    if (copies := np.flatnonzero(within.any(1))).size:
        others = f", as are {len(copies) - 1} other copies" * (len(copies) > 1)
        warnings.warn(
            f"Run {copies[0]} is a copy of run {within[copies[0]].argmax()}, and is left out"
            f"{others}. Runs count from 0.",
            stacklevel=3,
        )
    return data[np.flatnonzero(~within.any(1))]


def _passages(samples: Float[np.ndarray, "samples outputs"]) -> set[bytes]:
    return {
        passage.tobytes()
        for n in range(len(samples) - _PASSAGE + 1)
        if len(np.unique(passage := samples[n : n + _PASSAGE])) > _PASSAGE // 2
    }


def experiments(data: Dataset) -> Int[np.ndarray, " runs"]:
    """A number for each run, which it shares with those that repeat its inputs or overlap it."""
    linked = _alike(data, data.us if data.us.shape[2] else data.ys, _NOISIEST)
    first_in: dict[bytes, int] = {}
    sizes, shared = np.ones(len(data)), np.zeros(linked.shape)
    for run, (ys, valid) in enumerate(zip(data.ys, data.valid, strict=True)):
        for passage in (passages := _passages(ys[valid])):
            shared[run, first_in.setdefault(passage, run)] += 1
        sizes[run] = max(1, len(passages))
    linked |= shared >= _OVERLAP * np.minimum.outer(sizes, sizes)
    return connected_components(linked, directed=False)[1]
