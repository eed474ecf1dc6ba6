"""Relative errors that are free of units."""

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree


def peak(values: ArrayLike) -> np.ndarray:
    """The largest finite magnitude in each channel, which is the last axis."""
    values = np.abs(np.asarray(values, float))
    return np.where(np.isfinite(values), values, 0).max(tuple(range(values.ndim - 1)), initial=0)


def channel_scale(values: ArrayLike) -> np.ndarray:
    """A divisor for each channel."""
    return np.where(peak(values) > 0, peak(values), 1)


def channel_norm(values: ArrayLike) -> np.ndarray:
    """The 2-norm of each channel, without overflow."""
    scaled = np.asarray(values, float) / channel_scale(values)
    return channel_scale(values) * np.linalg.norm(scaled.reshape(-1, scaled.shape[-1]), axis=0)


def ratio(part: ArrayLike, whole: ArrayLike) -> np.ndarray:
    """`part / whole`, with 0/0 = 0 and anything else over 0 as 1."""
    part, whole = np.asarray(part, float), np.asarray(whole, float)
    return np.where(whole == 0, np.sign(part), part / np.where(whole == 0, 1, whole))


def variation(y: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """The 2-norm about the mean, or the size of an output that varies by no more than `noise`."""
    varying, size = channel_norm(y - y.mean(1, keepdims=True)), channel_norm(y)
    return np.where(varying > noise * size, varying, size)


def worst_channel_error(values: PyTree, reference: PyTree) -> float:
    """`‖values − reference‖₂ / ‖reference‖₂` in the worst channel of the worst module type."""
    errors = jax.tree.map(
        lambda a, b: ratio(channel_norm(a - b), channel_norm(b)).max(), values, reference
    )
    return float(np.max(jax.tree.leaves(errors)))


def samples_within(tolerance: float, ys: PyTree, reference: PyTree, norms: PyTree) -> int:
    """How many samples from the start stay within `tolerance`. `norms` are of whole waveforms."""
    counts = []
    for y, exact, norm in zip(*map(jax.tree.leaves, (ys, reference, norms)), strict=True):
        share = np.arange(1, exact.shape[1] + 1)[:, None] / exact.shape[1]
        squares = (ratio(y[:, : exact.shape[1]] - exact, norm) ** 2).sum(0).cumsum(0)
        counts.append((squares <= tolerance**2 * share).all(1).cumprod().sum())
    return int(min(counts))


def percent(fraction: float) -> str:
    if not np.isfinite(fraction):
        return "an unbounded amount"
    return f"{100 * fraction:.0f}%" if fraction >= 0.1 else f"{100 * fraction:.2g}%"
