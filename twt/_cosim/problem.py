import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._model.box import BlackBox
from .._model.delays.taps import has_delays
from .._model.grid import Grid
from .._model.modules import SINGLE_TYPE, check_names
from .._model.system import System
from .._model.ticks import fits, misfit, whole_steps
from .._model.wiring.signal import ON_THE_GRID
from .coupling.base import HostCoupling
from .coupling.choice import host_coupling
from .coupling.delays import HostDelays
from .coupling.layout import Layout
from .discrete import DiscreteOutputs, discrete_ports, rows_of
from .iteration.mixers import Mixer
from .running.boxes import Boxes
from .running.members import Member


class HostProblem:
    """All that the march needs to know.

    Attributes:
        system: The system that is run, in which `learned` have replaced their types.
        members: Each type as something that can be run.
        learned: The surrogates that stand in for module types.
        solver: Only its `rtol`, `atol` and `max_steps` are read.
        new_mixer: Gives what proposes the iterates, for one attempt at a window.
        window_is_fixed: Whether a member works only on windows of the usual length.
        y0: The outputs that the first sweep starts from.
        iterated: The rows of each block in which the solver seeks the fixed point.
    """

    def __init__(
        self,
        system: System,
        grid: Grid,
        members: dict[str, Member],
        *,
        originals: Mapping[str, Any],
        learned: dict[str, Any],
        solver: Any,
        new_mixer: Callable[[], Mixer],
        window: int,
        window_is_given: bool,
        window_is_fixed: bool,
        steps_must_fit: bool,
    ) -> None:
        """`originals` holds each type as the user gave it, and `window` is the usual length."""
        self.system, self.grid, self.members = system, grid, members
        self._given, self.learned = originals, learned
        self.solver, self.new_mixer = solver, new_mixer
        self._usual_window, self.window_is_fixed = window, window_is_fixed
        self._window_is_free = not (window_is_given or window_is_fixed)
        y0 = {key: member.y0 for key, member in self.members.items()}
        self.layout = Layout({key: y.shape for key, y in y0.items()})
        self.coupling = host_coupling(system, y0, grid.t0)
        for key, member in self.members.items():
            check_names(member.inputs, self.coupling.inputs[key], key, "inputs")

        self.y0 = _first_outputs(self.members, self.coupling)
        discrete = discrete_ports(self.members)
        self.delays = None
        if has_delays(system):
            self.delays = HostDelays(system.coupling._taps(), self.layout, discrete, grid)  # pyright: ignore
        for port in discrete if self.coupling.links else ():
            for key, n in self.coupling.readers(*port):
                if isinstance(reader := self.members[key], Boxes):
                    reader.fed_discretely[n] = True
        fed_back = {
            self.layout.channels[n][row]
            for n, rows in self.coupling.iterated.items()
            for row in np.arange(len(self.layout.channels[n]))[rows]
        }
        self.iterated = rows_of(self.layout, fed_back - discrete)

        if steps_must_fit and not any(member.is_exported for member in self.members.values()):
            self._check_steps()  # an FMU would have to be run for that

    @functools.cached_property
    def ts(self) -> np.ndarray:
        return _sample_times(self.grid)

    def _check_steps(self) -> None:
        steps = {key: member.step for key, member in self.members.items() if member.step}
        for key, step in steps.items():
            if not fits(self.grid, step):
                who = "The module" if key == SINGLE_TYPE else f"Module {key!r}"
                raise ValueError(f"{who} {misfit(self.grid, step, *steps.values())}")

    @property
    def window(self) -> int:
        """The steps of the first window. Where each run replays the past, few are cheapest."""
        restarts = {member.restart for member in self.members.values()}
        replays = restarts - {"resume", *["fork"] * bool(self.coupling.stages.iterated)}
        if replays and self._window_is_free:
            return self.grid.steps
        return self._usual_window

    @property
    def window_adapts(self) -> bool:
        forks = any(member.restart == "fork" for member in self.members.values())
        return forks and self._window_is_free

    def steps_per_tick(self, key: str) -> int:
        """The steps of the grid in one of that type's own, or else 1."""
        return whole_steps(self.members[key].step or self.grid.dt, self.grid.dt) or 1

    @functools.cached_property
    def stride(self) -> int:
        """The steps between the samples at which every module can stop."""
        self._check_steps()
        stride = math.lcm(*map(self.steps_per_tick, self.members))
        if self.window_is_fixed and self._usual_window % stride:
            raise ValueError(
                f"The operators work only on windows of {self._usual_window} steps, but a module's "
                f"own step needs a multiple of {stride}. Train them on such a window."
            )
        return stride

    def _takes_both_sides(self, key: str) -> bool:
        """Whether it helps that type if a window ends at a jump of its input.

        A replay passes through every sample, and a surrogate knows only one side of a jump.
        """
        given = self._given[key]
        if isinstance(given, BlackBox):
            return given._restart() != "replay" and not self.window_is_fixed
        return getattr(given, "resumable", True) and not self.window_is_fixed

    def _smearing(self) -> set[str]:
        """The types at whose inputs a jump would act early, unless the window ends at it."""
        found = {
            key
            for key, member in self.members.items()
            if self._takes_both_sides(key)
            and (
                member.convention != "start"
                or whole_steps(self.grid.dt, member.step or self.grid.dt) > 1
            )
        }
        passed_on = [
            (key, link.key)
            for (key, _), links in (self.coupling.links or {}).items()
            if self._given[key].feedthrough
            for link in links
        ]
        while more := {key for key, reader in passed_on if reader in found} - found:
            found |= more
        return found

    @functools.cached_property
    def jumps(self) -> list[int]:
        """The samples at which a window must end, since one cannot hold both sides of a jump."""
        found = set()
        for key in self._smearing():
            if (t := self.coupling.jumps(key)).size:
                positions = (t - self.grid.t0) / self.grid.dt
                on_grid = np.round(positions[abs(positions - np.round(positions)) < ON_THE_GRID])
                # No window follows the last sample, to show what feedthrough gives after a jump.
                last = self.grid.steps - self._given[key].feedthrough
                found |= {int(sample) for sample in on_grid if 0 < sample <= last}
        return sorted(sample for sample in found if sample % self.stride == 0)

    @functools.cached_property
    def discrete(self) -> DiscreteOutputs:
        strides = {key: self.steps_per_tick(key) for key in self.members}
        may_cut = set(filter(self._takes_both_sides, self.members))
        return DiscreteOutputs(self.members, self.layout, self.coupling, strides, may_cut)

    def with_members(self, members: dict[str, Member]) -> "HostProblem":
        """The same problem, in which some types are run by other members with the same ports."""
        changed = copy.copy(self)
        changed.members = self.members | members
        return changed

    def inputs(self, ys: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The inputs that the outputs `ys` give, from the grid's start."""
        couple = self.coupling.over(self.ts[: next(iter(ys.values())).shape[1]])
        us = couple(blocks := self.layout.pack(ys), list(ys))
        if self.delays is None:
            return us
        recall = self.delays.empty_history().recall(0, next(iter(ys.values())).shape[1])
        return self.delays.on_the_grid(recall, blocks, us)

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Surrounds all runs, so that the boxes' processes and folders are gone afterwards."""
        with contextlib.ExitStack() as stack:
            boxes = (each.box for each in self.members.values() if isinstance(each, Boxes))
            for box in dict.fromkeys(boxes):
                stack.enter_context(box._session())
            yield


def _first_outputs(members: dict[str, Member], coupling: HostCoupling) -> dict[str, np.ndarray]:
    """Each type's `y0`. In place of a default of zero, the start of an input that it feeds."""
    y0 = {key: member.y0.copy() for key, member in members.items()}
    boxes = {key: each for key, each in members.items() if isinstance(each, Boxes)}
    starts = {key: each.box._start_values(each.params[0]) for key, each in boxes.items()}
    for (key, output), links in (coupling.links or {}).items():
        for link in links if key in boxes and not boxes[key].box._y0_is_given else ():
            start = starts.get(link.key, {}).get(members[link.key].inputs[link.input])
            if start is not None and link.gain and math.isfinite(start) and not y0[key][0, output]:
                y0[key][0, output] = (start - link.offset) / link.gain
    return y0


def _sample_times(grid: Grid) -> np.ndarray:
    ts = grid.t0 + (grid.t1 - grid.t0) * np.arange(grid.steps + 1) / grid.steps
    ts[-1] = grid.t1
    return ts
