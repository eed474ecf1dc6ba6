"""Delayed values on an even grid, in NumPy or JAX: `y(t − τ)` is a cubic through four samples.

The cubic is centred, so that it amplifies no frequency, unless it would then read a later sample
than `t`. What a tap reads is linear in the samples, so the share of earlier windows is summed once.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._base.arrays import namespace
from ..._base.trees import replaced
from .taps import STENCIL, Taps

_ON_A_SAMPLE = 1e-6  # of a step
_Samples = Float[Any, "points sources channels"]


class Stencils(eqx.Module):
    """How each tap reads the samples, which is the same at every one.

    Attributes:
        lags: The delays, in steps.
        latest: The last sample that it reads, counted from the present one.
        weights: Of that sample, and of the three before it.
    """

    taps: Taps
    lags: Float[Any, " taps"]
    latest: Int[Any, " taps"]
    weights: Float[Any, "4 taps"]
    shortest: Float[Any, ""]

    @staticmethod
    def of(taps: Taps, dt: float, steps: int, held: np.ndarray | None = None) -> "Stencils":
        """The `held` taps read the last sample as it is."""
        xp = namespace(taps.delays)
        lags = xp.where(taps.delays < dt * (steps + STENCIL), taps.delays / dt, steps + STENCIL)
        if held is not None:
            lags = np.where(held, np.ceil(lags - _ON_A_SAMPLE), lags)
        latest = xp.minimum(1 - xp.floor(lags), 0)
        s = -lags - latest  # where the cubic through 0, −1, −2 and −3 is read
        a, b, c = s + 1, s + 2, s + 3
        weights = xp.stack([a * b * c / 6, -s * b * c / 2, s * a * c / 2, -s * a * b / 6])
        return Stencils(taps, lags, latest.astype(np.int32), weights, taps.shortest() / dt)

    def sums(self, start: Any, points: int, look_up: Any, adds_before: bool) -> Any:
        """For `points` samples from `start`. `look_up` gives each tap's value at its sample."""
        xp = namespace(self.lags)
        numbers = start + self.latest + xp.arange(1 - STENCIL, points)[:, None]
        values = look_up(xp.maximum(numbers, 0))
        tapped: Any = sum(
            w[:, None] * values[STENCIL - 1 - k :][:points] for k, w in enumerate(self.weights)
        )
        if (before := self.taps.before) is not None:
            early = self.lags - (start + xp.arange(points)[:, None])
            share = xp.where(~self.taps.has_before | (early <= 0), 0, xp.where(early > 1, 1, early))
            share = share[..., None].astype(tapped.dtype)
            tapped = (1 - share) * tapped + adds_before * share * before[:, None]
        return self.taps.collect(tapped)


class Recall(eqx.Module):
    """What one window knows of the time before it.

    Attributes:
        known: What the samples before `start` give each row.
        is_ahead: Whether every delay spans the window, so that its own outputs play no part.
        continued: For that case, the samples at `start` and after it, from those before.
    """

    stencils: Stencils
    start: Int[Any, ""]
    known: Float[Any, "points rows channels"]
    is_ahead: Bool[Any, ""]
    continued: Float[Any, "2 sources channels"]

    def sums(self, window: _Samples) -> Float[Any, "points rows channels"]:
        xp, start, sources = namespace(window), self.start, self.stencils.taps.sources
        opening = xp.where(start == 0, window[:1], self.continued)
        window = xp.concatenate([xp.where(self.is_ahead, opening, window[:2]), window[2:]])

        def look_up(numbers: Any) -> Any:
            own = window[xp.maximum(numbers - start, 0), sources]
            return xp.where((numbers >= start)[..., None], own, 0)

        return self.known + self.stencils.sums(start, len(window), look_up, False)


class History(eqx.Module):
    """The last samples of the sources. Sample `n` is in row `n % len(samples)`."""

    stencils: Stencils
    samples: _Samples

    def with_window(self, start: Any, window: _Samples) -> "History":
        """In NumPy, this overwrites its own samples."""
        xp, length = namespace(window), len(self.samples)
        rows, window = ((start + xp.arange(len(window))) % length)[-length:], window[-length:]
        if xp is np:
            self.samples[rows] = window
            return self
        return replaced(self, samples=self.samples.at[rows].set(window, unique_indices=True))

    def recall(self, start: Any, points: int) -> Recall:
        """For the window of `points` samples from `start`."""
        stencils, xp, length = self.stencils, namespace(self.samples), len(self.samples)

        def known(stencils: Stencils, samples: _Samples, start: Any) -> Any:
            def look_up(numbers: Any) -> Any:
                past = samples[numbers % length, stencils.taps.sources]
                return xp.where((numbers < start)[..., None], past, 0)

            return stencils.sums(start, points, look_up, True)

        # A gradient keeps either what the taps read in each window, or the history itself.
        if xp is not np and len(stencils.lags) * points > length * self.samples.shape[1]:
            known = eqx.filter_checkpoint(known)
        last = self.samples[xp.maximum(start - xp.arange(STENCIL), 0) % length]
        changes = last - last[0]  # so that a constant stays exactly that
        following = last[0] + 4 * changes[2] - 6 * changes[1] - changes[3]
        shortest = stencils.shortest if xp is np else jax.lax.stop_gradient(stencils.shortest)
        return Recall(
            stencils=stencils,
            start=start,
            known=known(stencils, self.samples, start),
            is_ahead=shortest >= points - 1 - _ON_A_SAMPLE,
            continued=xp.stack([last[0], following]),
        )
