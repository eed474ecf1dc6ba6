"""One module type on its way through a pass: its state, its own steps, and how well they serve."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..coupling.base import Feed, HostCoupling
from ..coupling.delays import HostDelays
from ..polynomials import interpolated
from ..running.boxes import Boxes
from ..running.members import Member
from .scales import Scale
from .track import ON_A_SAMPLE, Piece, Track, Values

# By order: the mean error of an input over a step, as a share of its difference of that order.
_SHARE = {2: 1 / 12, 4: 1 / 200}
_CAUTION, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 3.0, 0.1
# Into which the source of a jump divides the interval that holds it, and one that is forked.
_HUNTING_STEPS, _HUNTING_STEPS_IN_A_FORK = 24, 512
_RECENT_JUMPS, _FINEST_SEARCH = 4, 512  # the second, in steps for each of the user's
_MOST_PROBES = 2**16  # times in a window at which inputs are looked at between their samples
_BINS = 256  # parts of the horizon, for each of which the next pass knows the longest step


class Experience(NamedTuple):
    """What a pass leaves to the next."""

    input_scale: np.ndarray
    output_scale: np.ndarray
    longest: np.ndarray  # step, in each part of the horizon
    first_step: float
    ticks: Piece | None  # of a module that the others had to run ahead of


def order_of(member: Member) -> int:
    """Of the differences by which its steps are chosen."""
    is_exact = member.is_exported and set(member.inputs) <= member.held
    return 4 if not member.step and (is_exact or member.order > 2) else 2


class Lane:
    """A module that takes only whole steps may stay behind the window, by less than one of them.

    Attributes:
        wish: The step that would just meet the local tolerance.
        ts: Its times in the present window, or `None` if it does not run.
        us: The inputs of its last run there, and `result` the outputs and `x1` the states.
        jumps: The time, the output and the size of each jump that had to be located.
    """

    def __init__(
        self,
        member: Member,
        delays: HostDelays | None,
        y0: np.ndarray,
        span: tuple[float, float],
        first_step: float,
        before: Experience | None,
        refinement: float,
        spacing: float,
        longest: float,
    ) -> None:
        """`spacing` is the user's. No pulse that would show on it may fall between two steps."""
        self.member, self.key, self.tick = member, member.key, member.step
        self._delays, self._late = delays, delays.into(member.key) if delays else []
        self.order, self.before, self._refinement = order_of(member), before, refinement
        discrete = set(member.discrete) - set(member.restless_outputs())
        self.discrete = np.array([name in discrete for name in member.outputs])
        self.is_sampled = bool(self.tick) and member.convention == "start"
        self.track = Track(
            Piece(np.array(span), np.array([y0, y0])), self.discrete if discrete else None
        )
        is_source = not member.inputs or bool(discrete)
        self._spacing = self._most = min(spacing, longest) if is_source else longest
        self.states, self.time, self._span = member.x0, span[0], span
        self.input_scale = Scale(len(member.inputs), before and before.input_scale)
        self.output_scale = Scale(len(member.outputs), before and before.output_scale)
        self.wish = before.first_step / refinement if before else first_step
        self._first_step, self._longest = 0.0, np.zeros(_BINS)
        self.takes_single_ticks, self.has_started = False, False
        self.jumps: list[tuple[float, int, float]] = []
        self._ticks: list[Piece] = []
        self.ts: Any = None
        self.us: Any = None
        self.result: Any = None
        self.x1: list[Any] = []

    def _bin(self, t: float) -> int:
        return min(int(_BINS * (t - self._span[0]) / (self._span[1] - self._span[0])), _BINS - 1)

    def step_from(self, start: float) -> float:
        """Shorter than in the pass before, or else the two could share an error unseen."""
        longest = self.before.longest[self._bin(start)] / self._refinement if self.before else 0
        return max(min(self.wish, longest or math.inf, self._most), self.tick or 0)

    def note_jump(self, time: float, output: int, size: float) -> None:
        """The next may be as near, and two in one step would hide each other."""
        self.jumps.append((time, output, size))
        gap = np.diff([time for time, _, _ in self.jumps[-_RECENT_JUMPS:]]).min(initial=math.inf)
        self._most = min(self._spacing, max(gap / 2, self._spacing / _FINEST_SEARCH))

    def last_tick(self, t: float) -> float:
        assert self.tick is not None
        return self._span[0] + self.tick * math.floor((t - self._span[0]) / self.tick + ON_A_SAMPLE)

    def steps_in(self, start: float, end: float, is_instant: bool, is_hunting: bool) -> int:
        """For a module that takes any step."""
        if is_instant:
            return 1
        steps = max(math.ceil((end - start) / self.step_from(start) - ON_A_SAMPLE), self.order)
        if is_hunting and self.track.held is not None:
            resumes = self.member.restart == "resume"
            steps = max(steps, _HUNTING_STEPS if resumes else _HUNTING_STEPS_IN_A_FORK)
        return steps if isinstance(self.member, Boxes) else 1 << (steps - 1).bit_length()

    def ticks_until(self, end: float) -> np.ndarray | None:
        """For one that takes whole steps. Before its first, a trial step shows where it starts."""
        assert self.tick is not None
        last = self.last_tick(end)
        if not (count := round((last - self.time) / self.tick)):
            return None if self.has_started else self.time + np.array([0, self.tick])
        most = int(self.step_from(self.time) / self.tick + ON_A_SAMPLE)
        if not self.member.is_exported or self.track.held is not None:
            most = 1  # it would save nothing, or hide the tick of a jump
        ticks = next(n for n in range(min(most, max(count // 2, 1)), 0, -1) if count % n == 0)
        self.takes_single_ticks |= ticks == 1
        return np.linspace(self.time, last, count // ticks + 1)

    def begin(self, ts: np.ndarray | None, coupling: HostCoupling) -> None:
        self.ts, self.us, self.result, self.track.trial = ts, None, None, None
        if ts is not None:
            inside = np.minimum(ts, self._span[1])  # a trial step may pass the end
            self._feed: Feed = coupling.feed(self.key, inside, not self.is_sampled)

    def current_inputs(self, lanes: dict[str, "Lane"], coupling: HostCoupling) -> Values:
        us = self._feed(lambda key: lanes[key].track.at(self.ts, not self.is_sampled))
        us = self._delayed(us, self.ts, not self.is_sampled, lanes)
        averages = self.tick and not self.member.feedthrough and self.member.order > 1
        if not averages or not len(finer := self._finer_times(lanes, coupling)):
            return us
        # It cannot take shorter steps, so its samples carry the mean of what they would miss.
        edges, step = np.union1d(self.ts, finer), self.ts[1] - self.ts[0]
        middles, means = (edges[1:] + edges[:-1]) / 2, np.zeros_like(us[1:])
        parts = np.diff(edges)[:, None, None] / step * self._inputs_at(middles, lanes, coupling)
        np.add.at(means, np.searchsorted(self.ts[1:-1], middles), parts)
        missed = means - (us[1:] + us[:-1]) / 2
        missed = np.concatenate([missed[:1], (missed[1:] + missed[:-1]) / 2, missed[-1:]])
        return us + missed * ~self._discrete_inputs()

    def _discrete_inputs(self) -> np.ndarray:
        fed = getattr(self.member, "fed_discretely", False)
        return np.array([name in self.member.held for name in self.member.inputs], bool) | fed

    def _finer_times(self, lanes: dict[str, "Lane"], coupling: HostCoupling) -> np.ndarray:
        """The samples of its finest source, if those are at least twice as dense as its own."""
        ts = self.ts
        sources = (lanes[key] for key in coupling.sources(self.key))
        known = [each.track.times(ts[0], ts[-1]) for each in sources if each.ts is not ts]
        known += [lanes[key].track.times(ts[0] - by, ts[-1] - by) + by for key, by in self._late]
        finest = max([*coupling.breaks(self.key, ts[0], ts[-1]), *known], key=len)
        if len(finest) < 2 * len(ts) - 3 + bool(self.tick):
            return finest[:0]
        return finest[:: -(-len(finest) // _MOST_PROBES)]

    def _inputs_at(
        self, ts: np.ndarray, lanes: dict[str, "Lane"], coupling: HostCoupling
    ) -> Values:
        ts = np.minimum(ts, self._span[1])
        us = coupling.feed(self.key, ts, False)(lambda key: lanes[key].track.at(ts, False))
        return self._delayed(us, ts, False, lanes)

    def _delayed(
        self, us: Values, ts: np.ndarray, from_left: bool, lanes: dict[str, "Lane"]
    ) -> Values:
        if self._delays is None:
            return us
        return self._delays.at(
            self.key, ts, from_left, lambda key, *at: lanes[key].track.at(*at), us
        )

    def show(self, ys: Values) -> None:
        """A discrete output keeps its first value up to the end, since a jump ends the window."""
        if self.track.held is not None:
            ys = ys.copy()
            ys[1:-1, :, self.discrete] = ys[0][:, self.discrete]
        self.track.trial = Piece(self.ts, ys)

    def first_jump(self) -> tuple[int, int] | None:
        """The sample and the output."""
        if self.track.held is None or self.ts is None:
            return None
        moved = (self.result != self.result[0]).any(1) & self.discrete
        return divmod(int(moved.argmax()), len(self.discrete)) if moved.any() else None

    def local_error(
        self, lanes: dict[str, "Lane"], coupling: HostCoupling, samples: np.ndarray
    ) -> tuple[float, str]:
        """How badly its samples resolve a port, and which. The user's `samples` may show more."""
        us, ys, scale = self.us, self.result, self.input_scale(self.us)
        ports = np.concatenate([us / scale, ys * (~self.discrete / self.output_scale(ys))], 2)
        bends = np.diff(ports, self.order, 0)
        errors = _SHARE[self.order] * np.sqrt((bends * bends).sum(0).max(0) / len(bends))
        finer = samples[:0] if self.tick else self._finer_times(lanes, coupling)
        if not self.tick and coupling.is_driven(self.key):
            finer = max(finer, samples, key=len)
        if len(finer):
            fine, step = self._inputs_at(finer, lanes, coupling), self.ts[1] - self.ts[0]
            seen = interpolated(us.reshape(len(us), -1), (finer - self.ts[0]) / step)
            missed = (
                abs(fine - seen.reshape(fine.shape)).max((0, 1))
                / self.input_scale(np.concatenate([us, fine]))
                / 3
            )
            errors[: len(missed)] = np.maximum(errors[: len(missed)], missed)
        names = (*self.member.inputs, *self.member.outputs)
        return float(errors.max()), f"{self.key}." * bool(self.key) + names[errors.argmax()]

    def adapt(self, excess: float) -> None:
        """`excess` is the local error over its tolerance."""
        step = self.ts[1] - self.ts[0]
        if excess > 1 or step > self.wish / _MOST_GROWTH:  # else noise may be all that it saw
            factor = _CAUTION * max(excess, 1e-12) ** (-1 / self.order)
            self.wish = min(step * max(factor, _MOST_SHRINKING), self.wish * _MOST_GROWTH)

    def accept(
        self, window: tuple[float, float], needed_from: float, after_jump: bool
    ) -> Piece | None:
        """Returns the new samples, if it has advanced."""
        if self.ts is None:
            return None
        piece, self.has_started = Piece(self.ts, self.result), True
        self.input_scale.include(self.us)
        if self.ts[-1] > window[1] + ON_A_SAMPLE * piece.step:
            piece.ys[1:, :, self.discrete] = piece.ys[0][:, self.discrete]
            self.track.expect(self._as_before(piece) or piece)
            return None
        self.output_scale.include(piece.ys)
        is_behind = bool(self.tick and self.ts[0] < window[0] - ON_A_SAMPLE * self.tick)
        is_smooth = not after_jump or (is_behind and not self._discrete_inputs().any())
        self.track.accept(piece, needed_from, is_smooth and not self.is_sampled)
        self.states, self.time, self._first_step = (
            self.x1,
            self.ts[-1],
            self._first_step or self.wish,
        )
        bins = self._longest[self._bin(self.ts[0]) : self._bin(self.ts[-1]) + 1]
        np.maximum(bins, piece.step, out=bins)
        if is_behind and not self.is_sampled:
            self._ticks.append(piece)
            if forecast := self._as_before(Piece(self.ts[-1:], self.result[-1:])):
                self.track.expect(forecast)
        return piece

    def _as_before(self, last: Piece) -> Piece | None:
        """The step from the first sample of `last` on, as the pass before took it."""
        if self.before is None or self.before.ticks is None or self.tick is None:
            return None
        ts = last.ts[0] + np.array([0, self.tick])
        change = np.diff(self.before.ticks.at(ts, None, False), axis=0)[0] * ~self.discrete
        return Piece(ts, np.array([last.ys[0], last.ys[0] + change]))

    def experience(self) -> Experience:
        ticks, pieces = None, self._ticks
        ts = np.concatenate([[self._span[0]], *(each.ts[1:] for each in pieces)])
        if pieces and np.allclose(np.diff(ts), pieces[0].step):
            ticks = Piece(ts, np.concatenate([pieces[0].ys[:1], *(each.ys[1:] for each in pieces)]))
        return Experience(
            input_scale=self.input_scale.so_far,
            output_scale=self.output_scale.so_far,
            longest=self._longest,
            first_step=self._first_step or self.wish,
            ticks=ticks,
        )
