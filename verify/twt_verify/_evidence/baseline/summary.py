"""One output in a bounded number of values, from which the size of any change can be read.

A short output is kept whole. A long one is cut into blocks, and each keeps its mean and a few sums
with random weights. Unlike every n-th sample, those see a change in any sample, at any frequency:
the mean square of their changes estimates the block's squared change.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

SUMS = 3  # random ones in each block
_BUDGET = 10_000  # values in a file, or about 80 kB
_FEWEST = 64  # values for each waveform, however many there are


class Summary(NamedTuple):
    """Of one output, with a row for each module."""

    samples: int
    block: int  # samples in each; the last may have fewer
    mean: Float[np.ndarray, " modules"]
    spread: Float[np.ndarray, " modules"]  # the root mean square about the mean
    levels: Float[np.ndarray, "modules blocks"]
    sums: Float[np.ndarray, "modules blocks sums"]  # none, if a block is one sample

    @property
    def starts(self) -> np.ndarray:
        return np.arange(0, self.samples, self.block)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=self.samples)


def block_for(samples: int, waveforms: int) -> int:
    allowed = max(_FEWEST, _BUDGET // max(waveforms, 1))
    return 1 if samples <= allowed else math.ceil(samples / (allowed // (1 + SUMS)))


def summarise(values: Float[np.ndarray, "modules samples"], block: int) -> Summary:
    (modules, samples), values = values.shape, np.asarray(values, float)
    if not samples:
        none = np.zeros((modules, 0))
        return Summary(0, 1, none.sum(1), none.sum(1), none, none[..., None][..., :0])
    mean, peak = values.mean(1), np.abs(values).max(1, keepdims=True)
    spread = peak[:, 0] * (values / np.where(peak > 0, peak, 1)).std(1)  # without overflow
    starts = np.arange(0, samples, block)
    lengths = np.diff(starts, append=samples)
    levels = np.add.reduceat(values, starts, axis=1) / lengths
    rest = values - np.repeat(levels, lengths, axis=1)
    sums = np.zeros((*levels.shape, count := SUMS * (block > 1)))
    for n in range(count):
        sums[..., n] = np.add.reduceat(rest * _weights(n, samples), starts, axis=1)
    return Summary(samples, block, mean, spread, levels, sums)


def _weights(which: int, samples: int) -> np.ndarray:
    """With mean 0 and variance 1. They are part of the format, so no generator's version counts."""
    draws = np.frombuffer(hashlib.shake_128(b"twt %d" % which).digest(samples), np.uint8)
    sizes = 0.5 + np.arange(128) / 127  # never near 0, which would hide a sample
    return np.where(draws < 128, 1, -1) * sizes[draws % 128] / np.sqrt(np.mean(sizes**2))


def block_changes(now: Summary, before: Summary) -> Float[np.ndarray, "modules blocks"]:
    """Each block's share of the root mean square change: they add up as squares."""
    parts = [(now.levels - before.levels)[..., None] * np.sqrt(now.lengths)[:, None]]
    parts.append((now.sums - before.sums) / math.sqrt(SUMS))
    return np.hypot.reduce(np.abs(np.concatenate(parts, 2)), 2) / math.sqrt(max(now.samples, 1))
