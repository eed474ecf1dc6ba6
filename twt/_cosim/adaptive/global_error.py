"""The error of a whole solve, from how it changes as every step is refined."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .track import Values

_NOISE = 1e-9  # of an output's size: if it varies less, it counts as constant
_SAFETY = 1.5  # on an error that is extrapolated
_AIM = 0.8  # of the tolerance, for the estimate of the next pass
_LEAST_REFINEMENT, _USUAL_REFINEMENT, _MOST_REFINEMENT = 1.4, 2.0, 6.0
_ASYMPTOTIC = 0.3  # a larger change says nothing of the order
# The error of an FMU's own solver may fall only after much refinement: by about 70, for CVODE.
_PLATEAU = 200

Outputs = Mapping[str, Values]
Errors = dict[tuple[str, int], float]  # by type and output


def sizes(ys: Values, about_the_mean: bool) -> np.ndarray:
    """What the error of each output is relative to."""
    size = np.linalg.norm(ys, axis=(0, 1))
    varying = np.linalg.norm(ys - ys.mean(0), axis=(0, 1)) if about_the_mean else size
    return np.maximum(np.where(varying > _NOISE * size, varying, size), np.finfo(float).tiny)


def distances(ys: Outputs, reference: Outputs, about_the_mean: bool) -> Errors:
    found = {}
    for key, y in reference.items():
        with np.errstate(over="ignore"):
            apart = np.linalg.norm(ys[key] - y, axis=(0, 1)) / sizes(y, about_the_mean)
        found |= {(key, n): min(each, 1.0) for n, each in enumerate(apart.tolist())}
    return found


class _Change(NamedTuple):
    apart: Errors
    refinement: float


class Convergence:
    """The changes from each pass to the next. `order` is the highest that can be believed."""

    def __init__(
        self, order: float, tolerance: float, steady: set[tuple[str, int]], has_solvers: bool
    ) -> None:
        """Only `steady` outputs show the order. `has_solvers` is about those inside FMUs."""
        # The error of a module's own solver does not fall with the step. It only scatters.
        self._least_share, self._hoped = float(has_solvers), 1 if has_solvers else order
        self._highest, self._tolerance, self._steady = order, tolerance, steady
        self._changes: list[_Change] = []

    def add(self, apart: Errors, refinement: float) -> None:
        self._changes.append(_Change(apart, refinement))

    def _largest(self, change: _Change) -> float:
        return max((change.apart[port] for port in self._steady), default=0.0)

    def _observed_order(self) -> float | None:
        if len(self._changes) < 2:
            return None
        earlier, later = self._changes[-2:]
        first, second = self._largest(earlier), self._largest(later)
        if max(first, second) > _ASYMPTOTIC or not first > 0 < second:
            return None

        def expected(order: float) -> float:
            return (earlier.refinement**order - 1) / (1 - later.refinement**-order)

        orders = np.arange(0.5, self._highest + 0.01, 0.125)
        return float(max([0.5, *(p for p in orders if expected(p) <= first / second)]))

    @property
    def order(self) -> float:
        """Until the passes show one, it is no more than that of a jump."""
        return self._observed_order() or 1.0

    @property
    def expected_order(self) -> float:
        """For planning, which may hope where an estimate may not."""
        return max(self._observed_order() or self._hoped, 1)

    @property
    def share(self) -> float:
        """Of the last change, that is left as the error of the last pass."""
        return max(_SAFETY / (self._changes[-1].refinement ** self.order - 1), self._least_share)

    def errors(self) -> Errors:
        last = self._changes[-1].apart
        return {
            port: apart * (self.share if port in self._steady else max(self.share, 1))
            for port, apart in last.items()
        }

    def next_refinement(self) -> float:
        if not self._changes:
            return _USUAL_REFINEMENT
        last = self._changes[-1]
        order = self.expected_order
        error = self._largest(last) * _SAFETY / (last.refinement**order - 1)
        needed = (error / (_AIM * self._tolerance)) ** (1 / order)
        if needed > _MOST_REFINEMENT:  # in equal parts, so that the last is no sliver
            needed **= 1 / math.ceil(math.log(needed, _MOST_REFINEMENT))
        is_jumps = max(self.errors().values()) > self._tolerance >= self._largest(last) * self.share
        return max(needed, _USUAL_REFINEMENT if is_jumps else _LEAST_REFINEMENT)

    def total_refinement_needed(self) -> float:
        """At best. An FMU's own solver may show no order until the steps are short."""
        order = self._highest if self._least_share else self.expected_order
        error = self._largest(self._changes[-1]) * self.share
        return (error / self._tolerance) ** (1 / order)

    @property
    def has_stalled(self) -> bool:
        """Whether three refinements in a row have not halved a change that is already small."""
        changes = [self._largest(each) for each in self._changes[-4:]]
        if len(changes) < 4 or changes[-1] < max(changes) / 4:  # it may have begun to fall
            return False
        if self._least_share and math.prod(each.refinement for each in self._changes) < _PLATEAU:
            return False
        return changes[0] / 2 < min(changes[1:]) and changes[0] < _ASYMPTOTIC


def undecided(
    jumps: Sequence[tuple[float, int, float]],
    earlier: Sequence[tuple[float, int, float]],
    ts: np.ndarray,
    share: float,
    earlier_instant: float,
) -> dict[int, float]:
    """By output, the 2-norm of the jumps that may yet move across a sample.

    Such a sample is wrong by the whole jump, however well two passes agree on it.
    """
    if abs(len(jumps) - len(earlier)) > 1:  # the last may be just after the end
        return {output: size for _, output, size in (*earlier, *jumps)}
    found: dict[int, float] = {}
    for (time, output, size), (before, _, _) in zip(jumps, earlier, strict=False):
        drift = max(share, 0.5) * (abs(time - before) - 2 * earlier_instant)
        nearest = np.searchsorted(ts, time)
        if abs(ts[max(nearest - 1, 0) : nearest + 1] - time).min() < drift:
            found[output] = math.hypot(found.get(output, 0), size)
    return found
