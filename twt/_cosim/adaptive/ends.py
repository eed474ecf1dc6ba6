"""Where the next window ends: as far on as the modules' steps, convergence and jumps allow."""

import math
from collections.abc import Collection

from ..problem import HostProblem
from .lane import Lane
from .track import ON_A_SAMPLE

STEPS, _MOST_STEPS = 8, 1024  # in a window: of the slowest module, and of the fastest
_FEW_SWEEPS, _MANY_SWEEPS = 4, 7


class WindowEnds:
    """Times that are less than `instant` apart count as one.

    Attributes:
        stops: Ends that are due, around a jump that is being located.
    """

    def __init__(self, problem: HostProblem, lanes: dict[str, Lane], instant: float) -> None:
        self._coupling, self._grid, self._lanes = problem.coupling, problem.grid, lanes
        self._instant, self.stops, members = instant, list[float](), problem.members.values()
        self._longest = math.inf  # as far as convergence goes
        self._steps = float(STEPS)  # more while that costs no sweep, since each window costs time
        # A fork costs as much as hundreds of steps.
        self._forks = any(each.restart != "resume" for each in members)
        self._jumps: dict[str, tuple[float, float]] = {}  # the last, and the one expected
        # An FMU shows what feedthrough makes of a jump only after its next step.
        self._shows_late = any(each.is_exported and each.feedthrough for each in members)
        self._must_settle = False
        looped = (lanes[key] for key in self._coupling.stages.iterated)
        ticks = [lane.tick or 0 for lane in looped if not lane.discrete.all()]
        self.shortest = max(instant, min(ticks, default=0))
        self._delays, self._echoes = problem.delays, list[float]()
        self.echo(lanes, self._grid.t0)

    def echo(self, keys: Collection[str], time: float) -> None:
        """The outputs of those modules jump or bend, which their wires pass on after a delay."""
        self._echoes += (
            [time + delay for delay in self._delays.out_of(keys)] if self._delays else []
        )

    def after(self, start: float) -> tuple[float, bool]:
        """The end, and whether a signal jumps there."""
        near, steps = (
            self._instant / 2,
            {k: each.step_from(start) for k, each in self._lanes.items()},
        )
        paced = [steps[key] for key, lane in self._lanes.items() if not lane.discrete.all()]
        paced = paced or list(steps.values())
        length = min(self._steps * max(paced), _MOST_STEPS * min(paced), self._longest)
        length = self._instant if self._must_settle else max(length, self.shortest)
        self.stops = [t for t in self.stops if t > start + near]
        expected = (t for _, t in self._jumps.values() if t > start + near)
        self._echoes = [t for t in self._echoes if t > start + near]
        known, jump = min([self._grid.t1, *self.stops, *expected]), min([math.inf, *self._echoes])
        for key, step in steps.items():
            jumps, kinks = self._coupling.breaks(key, start + near, start + 2 * length)
            jump = min(jump, *jumps[:1], math.inf)
            if 0 < len(kinks) <= 2 * length / step:  # a denser table is just a rough signal
                known = min(known, kinks[0])
        known = min(known, jump)
        end = known = self._grid.t1 if known > self._grid.t1 - near else known
        if self._must_settle:
            return min(known, start + length), False
        # Even windows up to the next known end, so that the last is no sliver.
        if (windows := math.ceil((known - start) / length - 0.1)) > 1:
            end = self._on_a_tick(start, start + (known - start) / windows)
        return end, abs(end - jump) <= near

    def _on_a_tick(self, start: float, end: float) -> float:
        """So that the modules with whole steps keep up, the slowest first."""
        stepped = [(each.step_from(start), each) for each in self._lanes.values() if each.tick]
        for step, lane in sorted(stepped, key=lambda each: -each[0]):
            assert lane.tick is not None
            stride = lane.tick * int(step / lane.tick + ON_A_SAMPLE)
            last = lane.time + stride * math.floor((end - lane.time) / stride + ON_A_SAMPLE)
            for tick in (lane.last_tick(last), lane.last_tick(end)):
                if tick > start + self._instant:
                    return tick
        return end

    def jumped_on_a_tick(self, lane: Lane, time: float) -> None:
        """It will probably jump again after as long."""
        last, _ = self._jumps.get(lane.key, (self._grid.t0, 0))
        self._jumps[lane.key] = time, lane.last_tick(2 * time - last)

    def accepted(self, length: float, sweeps: int, at_jump: bool) -> None:
        self._must_settle = at_jump and self._shows_late
        free_sweeps, growth = (3, 2) if self._forks else (1, 1.1)
        growth = growth if sweeps <= free_sweeps else 0.5
        self._steps = min(max(growth * self._steps, STEPS), _MOST_STEPS / 2)
        if sweeps >= _MANY_SWEEPS:
            self._longest = 0.7 * length
        elif sweeps <= _FEW_SWEEPS:
            self._longest *= 1.3

    def rejected(self, length: float, has_converged: bool) -> None:
        self._steps = max(self._steps / 2, STEPS) if self._forks else STEPS
        if not has_converged:
            self._longest = length / 4
