"""Running one module on its own, on inputs within the range that the coupled system gives it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from twt.internal import Member, whole_steps

from ..._finding import NotApplicable
from ..context import CheckContext, cached
from ..norms import channel_scale
from .runs import copied, run_module
from .solves import typical_inputs
from .steps import own_steps

T = TypeVar("T")

_MOST_CHANNELS = 6
_STILL = 1e-9  # of an input's size: a range below it is round-off


@dataclasses.dataclass(frozen=True)
class Probe:
    """One module. Every run has evenly spaced times, as in a solve.

    A module whose own step is longer than the grid's is probed at that step.
    """

    context: CheckContext
    key: str
    module: int

    @property
    def member(self) -> Member:
        return self.context.host.members[self.key]

    @property
    def ts(self) -> np.ndarray:
        return self.context.host.ts[:: self._stride]

    @property
    def _stride(self) -> int:
        return self.context.host.steps_per_tick(self.key)

    @property
    def us(self) -> np.ndarray:
        """Its typical inputs, `(samples, inputs)`, from the grid's start."""
        return typical_inputs(self.context)[self.key][self.module, :: self._stride]

    @property
    def steps(self) -> int:
        return len(self.us) - 1

    @property
    def x0(self) -> Any:
        return self.copy(self.member.x0[self.module])

    def copy(self, state: Any) -> Any:
        return copied(self.context, self.key, state)

    def moving_channels(self) -> list[int]:
        """A few of the continuous inputs that vary. The timing of a constant cannot matter."""
        varies = np.ptp(self.us, axis=0) > _STILL * np.abs(self.us).max(0)
        found = [n for n in np.flatnonzero(varies) if self.member.inputs[n] not in self.member.held]
        return sorted(map(int, self.context.rng().permutation(found)[:_MOST_CHANNELS]))

    def swing(self, base: np.ndarray, channel: int | list[int]) -> np.ndarray:
        """The range of those inputs, signed so that up to half of it from `base` stays inside."""
        low, high = self.us.min(0), self.us.max(0)
        chosen = np.isin(np.arange(len(low)), channel)
        return np.where(base > (low + high) / 2, low - high, high - low) * chosen

    def run_from(self, state: Any, start: int, us: np.ndarray) -> tuple[np.ndarray, Any]:
        """The outputs and the final state, from the grid's sample `start`."""
        return self._run(self.ts[start : start + len(us)], state, us)

    def takes(self, step: float) -> bool:
        """Whether it acts as a module with any step would, at that share of the spacing of `ts`."""
        own, spacing = own_steps(self.context).get(self.key), self._stride * self.context.grid.dt
        return own is None or step == 1 or whole_steps(step * spacing, 2 * own) > 0

    def run(self, us: np.ndarray, step: float = 1.0, delay: float = 0.0) -> np.ndarray:
        """The outputs from the initial state. `step` and `delay` are in steps of `ts`."""
        if not self.takes(step):
            raise NotApplicable(
                "It takes only whole steps, so it cannot be run at a finer spacing."
            )
        if self.key in own_steps(self.context):
            delay = round(delay)
        grid = self.context.grid
        ts = grid.t0 + self._stride * grid.dt * (delay + step * np.arange(len(us)))
        return self._run(np.minimum(ts, grid.t1), self.x0, us)[0]

    def _run(self, ts: np.ndarray, state: Any, us: np.ndarray) -> tuple[np.ndarray, Any]:
        if not np.isfinite(us).all():
            raise ValueError("The coupling gives it inputs that are not finite.")
        return run_module(self.context, self.key, self.module, ts, state, us)


def relative(change: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The peak of `change` over that of `reference`, for each output."""
    return np.abs(change).max(0) / channel_scale(reference)


def cached_for_probe(compute: Callable[[Probe], T]) -> Callable[[Probe], T]:
    """As `cached`, for evidence on one module."""
    from_cache = cached(lambda _, probe: compute(probe))
    return functools.wraps(compute)(lambda probe: from_cache(probe.context, probe))
