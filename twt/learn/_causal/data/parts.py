"""Which samples are learned from, which pick the best weights, and which are held out."""

import dataclasses

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from ...._base.arrays import nonzero
from .dataset import Dataset

LONGEST = 4000  # samples: the modes are identified on no more of a run
_SET_ASIDE = 0.1  # of the experiments: one such share is held out, and another validates
_FEWEST_FOR_BOTH = 10
_STRETCH = 0.15  # of a run, where no whole run can be spared
_COMPARED, _RESTARTS = 256, 16


def whole_runs(
    data: Dataset, seed: int, experiments: Int[np.ndarray, " runs"] | None = None
) -> tuple[Dataset, Dataset, Dataset]:
    """For training, for validation and to hold out. With few runs, the last two are the same."""
    experiments = np.arange(len(data)) if experiments is None else experiments
    order = np.random.default_rng(seed).permutation(experiments.max() + 1)
    share = round(_SET_ASIDE * len(order))
    chosen = (order[2 * share :], order[share : 2 * share], order[:share])
    if len(order) < _FEWEST_FOR_BOTH:
        chosen = order[1:], order[:1], order[:1]
    members = (np.hstack([np.flatnonzero(experiments == n) for n in each]) for each in chosen)
    training, validation, held_out = (data[runs] for runs in members)
    return training, validation, held_out


def stretches(
    data: Dataset, seed: int, experiments: Int[np.ndarray, " runs"]
) -> tuple[Dataset, Dataset]:
    """To learn from and to hold out: whole experiments, or a stretch of the only one."""
    if experiments.any():
        order = np.random.default_rng(seed).permutation(experiments.max() + 1)
        is_held = np.isin(experiments, order[: max(1, round(_SET_ASIDE * len(order)))])
        return data[~is_held], data[is_held]
    lengths = data.valid.sum(1)
    # Runs that overlap are one experiment, and the end of one may be the middle of another.
    run = int(lengths.argmax())
    length = int(lengths[run])
    first, end = _typical_stretch(data.us[run, :length], data.ys[run, :length])
    others = [(run, a, b) for a, b in ((0, first), (end, length)) if a < b]
    return _cut(data, others), _cut(data, [(run, first, end)])


def _typical_stretch(us: np.ndarray, ys: np.ndarray) -> tuple[int, int]:
    """Of the livelier half, the one that the others cover best. An extreme has to be learned."""
    signals = np.hstack([us, ys])
    parts = np.array_split(np.arange(len(ys)), round(1 / _STRETCH))
    scaled = signals / nonzero(signals.std(0))
    movement = [scaled[part, us.shape[1] :].std(0).sum() for part in parts]

    def strangeness(part: np.ndarray) -> float:
        own, others = scaled[part][:: -(-len(part) // _COMPARED)], np.delete(scaled, part, 0)
        return KDTree(others).query(own)[0].mean()

    lively = [part for part, m in zip(parts, movement, strict=True) if m >= np.median(movement)]
    chosen = min(reversed(lively), key=strangeness)
    return chosen[0], chosen[-1] + 1


def restarts(data: Dataset) -> Dataset:
    """Each piece from its first sample, and from later ones if there are few."""
    data = pieces(data)
    shares = np.linspace(0, 1, -(-_RESTARTS // len(data)), endpoint=False)
    lengths = data.valid.sum(1)
    return _cut(data, [(run, int(s * n), n) for run, n in enumerate(lengths) for s in shares])


def pieces(data: Dataset) -> Dataset:
    """Runs that each start in a state of their own may be cut anywhere."""
    return _cut(
        data,
        [
            (run, piece[0], piece[-1] + 1)
            for run, length in enumerate(data.valid.sum(1))
            for piece in np.array_split(np.arange(length), -(-length // LONGEST))
        ],
    )


def early_and_late(data: Dataset) -> tuple[Dataset, Dataset]:
    """The same runs twice, with other valid samples."""
    early = np.arange(data.valid.shape[1]) < (1 - _STRETCH) * data.valid.sum(1)[:, None] - 0.5
    late = data.valid & ~early
    return dataclasses.replace(data, valid=early), dataclasses.replace(data, valid=late)


def _cut(data: Dataset, pieces: list[tuple[int, int, int]]) -> Dataset:
    """Each of `(run, first sample, end)` as a run."""
    us, ys = ([each[run, a:b] for run, a, b in pieces] for each in (data.us, data.ys))
    return Dataset.of(us, ys, data.values[[run for run, _, _ in pieces]], data.names)
