"""Short runs before a solve, which check what an FMU does against what it declares."""

import math
import warnings

import numpy as np

from ..._model.grid import Grid
from ..._model.ticks import fits, misfit, whole_steps
from .._native.messages import TIME_RTOL, Failure, Origin, Outcome
from .experiment import Pace
from .plan import spacing
from .run import Run
from .settings import Settings, declared_defaults, differences, shown

_TICKS, _PARTS = 4, 4  # that a probe covers, and into which it divides each
_ROUND_OFF = 1e-12  # of a step: below the allowance of an FMU that makes one for round-off
_SHIFT = 1e-4  # of a step: above the round-off of an FMU's clock after ten million steps
_SAME = 1e-3  # of an output's movement
_SIX_DECIMALS = 5e-7  # to which C's "%f" rounds
_MOST_HALVINGS, _MOST_DOUBLINGS, _MOST_NAMES = 20, 8, 6
_NEGLIGIBLE = 1e-3  # of the grid's step: rounding to so short a step is not worth a warning
_HALVED = "nearest", "cubic"  # the conventions that divide a step

_Outputs = np.ndarray | None  # None if the FMU failed


class Survey:
    """`inputs` holds the start values, and then a few rows of other values to try."""

    def __init__(self, run: Run, grid: Grid, settings: Settings, inputs: np.ndarray) -> None:
        self._run, self._grid, self._settings, self._inputs = run, grid, settings, inputs
        self._description, self._has_hung = run.description, False
        self.advice = ""  # for a failed step, once `pace` has found which ones the FMU takes
        self._spacing = spacing(np.linspace(grid.t0, grid.t1, grid.steps + 1))
        self._piece = self._spacing / (2 if run.convention in _HALVED and run.inputs else 1)

    def pace(
        self, step: float | None, is_given: bool, feedthrough: bool, on_any_grid: bool
    ) -> Pace | None:
        """The whole steps to take on this grid, if any. `step` is the given or declared one."""
        grid, label = self._grid, self._description.label
        if step is not None and is_given:
            return Pace(step, shift=self._shift(step))
        refuses, step = (False, step) if step is not None else self._undeclared_step()
        if step is None:
            return None
        if refuses:
            return Pace(step)
        # This FMU rounds other steps itself, so it can also be given the grid's own.
        fixed, ticks = self._description.fixed_step, whole_steps(grid.dt, step)
        # "start" is the scheme of other masters, and gives their results, round-off included.
        as_others_do = self._run.convention == "start" and not (fixed or on_any_grid)
        if as_others_do and self._description.internal_step is None:
            return None
        if (
            not fixed
            and (on_any_grid or ticks < 1 + feedthrough)
            and self._moves_between_ticks(step)
        ):
            return None
        if not (on_any_grid or fits(grid, step)):
            if step > _NEGLIGIBLE * grid.dt:
                message = f"{label} {misfit(grid, step)} On this grid it rounds the times."
                warnings.warn(message, stacklevel=2)
            return None
        shift = 0.0 if as_others_do else self._shift(step)
        one_per_call = fixed or (
            (on_any_grid or ticks > 1) and not self._takes_multiples(step, shift)
        )
        return Pace(step, one_per_call, shift)

    def needs_stop_time(self, pace: Pace | None) -> bool:
        """Whether, without one, it fails at the start or does not get past its own."""
        grid, own_stop = self._grid, self._description.experiment.stop
        step, us = pace.step if pace else self._piece, self._inputs[1]
        if self._steps(step, 1, us, stop=False) is None:
            return self._steps(step, 1, us) is not None
        if own_stop is None or own_stop >= grid.t1:
            return False
        start = max(grid.t0, own_stop)
        without = self._steps(step, _TICKS, us, start=start, stop=False)
        if without is not None and _moves(without)[-1]:
            return False
        given = self._steps(step, _TICKS, us, start=start)
        return given is not None and (without is None or bool(_moves(given)[-1]))

    def untrue_defaults(self) -> str:
        """What to say if parameters do not start at their declared values."""
        description, declared = (
            self._description,
            declared_defaults(self._description, self._settings),
        )
        # A description may give its numbers to fewer digits.
        others = {
            name: values
            for name, values in self._after_initialisation(declared, {}).items()
            if not np.allclose(np.array(values), np.array(declared[name]), _SAME, _SIX_DECIMALS)
        }
        # One that the FMU calculates, whatever it is given, is no default.
        wanted = {name: declared[name] for name in others}
        calculated = self._after_initialisation(wanted, wanted)
        found = [
            f"{name!r} is {shown(values)} and not {shown(declared[name])}"
            for name, values in others.items()
            if name not in calculated
        ]
        return bool(found) * (
            f"{description.label} does not start with the parameters that it declares: "
            f"{', '.join(found[:_MOST_NAMES])}. Give the values that you mean in `params`."
        )

    def _after_initialisation(self, expected: Settings, given: Settings) -> Settings:
        """The values that are not as expected, with `given` beside the user's `params`."""
        if not expected:
            return {}
        grid, settings = self._grid, self._settings | given
        origin = self._run.origin(grid.t0, grid.t1, self._inputs[0], settings)
        try:
            _, outcome = self._probe(origin, np.empty((0, 2)), np.empty(0), expected)
        except Failure:
            return {}
        return differences(self._description, expected, outcome["read_back"])

    def restless_outputs(self) -> list[str]:
        """Those that change in every step, also at a fraction of the grid's."""
        ys = self._steps(self._spacing / _PARTS, _TICKS * _PARTS, self._inputs[1])
        moves = [] if ys is None else (ys[2:] != ys[1:-1]).all(0)
        return [name for name, moved in zip(self._run.output_names, moves, strict=False) if moved]

    def _undeclared_step(self) -> tuple[bool, float | None]:
        """Whether the FMU goes wrong with other steps, and the step that it takes."""
        grid, hint = self._grid, self._description.experiment.step
        accepted, reached = self._reach(self._piece)
        if hint is not None and hint <= grid.t1 - grid.t0:
            if (kind := self._reaction_to_parts_of(hint)) == "refuses":
                # One that only has a shortest step needs no whole ones.
                if not accepted or whole_steps(self._piece, hint):
                    return True, hint
            elif kind:
                return kind == "counts calls", hint
        if abs(reached - self._piece) > _SHIFT * self._piece and (step := self._reported_step()):
            return not accepted, step
        if self._description.fixed_step or not accepted:
            for step in dict.fromkeys((self._piece, self._spacing)):
                if self._reaction_to_parts_of(step) == "refuses":
                    return True, step
        if not accepted:
            self.advice = self._steps_that_it_takes()
        return False, None

    def _steps_that_it_takes(self) -> str:
        for factor in (2.0 ** (sign * n) for n in range(1, _MOST_DOUBLINGS) for sign in (-1, 1)):
            if self._reach(size := factor * self._piece)[0]:
                return (
                    f"It refuses a step of {self._piece:.6g} but takes one of {size:.6g}, so use "
                    f"{'fewer' if factor > 1 else 'more'} steps."
                )
        return ""

    def _reaction_to_parts_of(self, step: float) -> str:
        """It "refuses" them, "counts calls" or "rounds". Nothing, if it takes them rightly."""
        for us in self._trials():
            if (whole := self._steps(step, _TICKS, us)) is None:
                continue
            if (parts := self._steps(step / _PARTS, _TICKS * _PARTS, us)) is None:
                return "refuses"
            if _moves(whole).sum() < _TICKS - 1:
                continue
            if np.array_equal(whole, parts[: len(whole)]):
                return "counts calls"
            # Feedthrough may act in the first part, and round-off may move a tick by one part.
            moves = _moves(parts)[1:]
            return "rounds" if moves.sum() <= _TICKS and not (moves[1:] & moves[:-1]).any() else ""
        return ""

    def _moves_between_ticks(self, step: float) -> bool:
        count = 2 * _PARTS
        ys = self._steps(step / _PARTS, count, self._inputs[np.arange(1, count + 1) % 2])
        return ys is not None and _moves(ys).sum() > count // 2

    def _reach(self, size: float) -> tuple[bool, float]:
        """Whether one step is accepted, and how far the FMU says that it got, or else NaN."""
        start = self._grid.t0
        try:
            _, reached = self._simulate(start, np.array([start]), size, self._inputs[0], True)
        except Failure as failure:
            return False, failure.reached - start
        return True, reached - start

    def _reported_step(self) -> float | None:
        """The shortest advance that `lastSuccessfulTime` shows."""
        size, span = self._piece, self._grid.t1 - self._grid.t0
        least = TIME_RTOL * size + 4 * math.ulp(self._grid.t0)
        while not (step := self._reach(size)[1]) > least:
            if (size := 2 * size) > 2 * span:
                return None
        for _ in range(_MOST_HALVINGS):
            if not least < (shorter := self._reach(0.6 * step)[1]) < step - least:
                # A discard that names a limit on the step passes this too, but takes its half.
                return None if self._reach(step / 2) == (True, step / 2) else step
            step = shorter
        return None

    def _shift(self, step: float) -> float:
        """Many FMUs step while their clock is below the target, with no allowance for round-off."""
        nudge = _ROUND_OFF * step + 8 * math.ulp(self._grid.t0)
        for us in self._trials():
            early, late = (self._steps(step, _TICKS, us, shift=n * nudge) for n in (-1, 1))
            if early is None or late is None or not _moves(late)[1:].any():
                continue
            if _agree(early, late):
                return 0.0
            # Early times cost one that rounds down its first step, or else late ones add a step.
            states = np.ptp(late[1:], axis=0) > 0
            rounds_up = _moves(early[:, states])[0]
            return _SHIFT * step * (-1 if rounds_up else 1)
        return 0.0

    def _takes_multiples(self, step: float, shift: float) -> bool:
        us = self._inputs[1]
        single, double = (self._steps(n * step, _TICKS // n, us, shift=shift) for n in (1, 2))
        return single is None or (double is not None and _agree(single[::2], double))

    def _trials(self) -> np.ndarray:
        return np.roll(self._inputs, -1, 0) if self._run.inputs else self._inputs[:1]

    def _steps(
        self,
        size: float,
        count: int,
        us: np.ndarray,
        *,
        start: float | None = None,
        shift: float = 0.0,
        stop: bool = True,
    ) -> _Outputs:
        start = self._grid.t0 if start is None else start
        try:
            return self._simulate(start, start + shift + size * np.arange(count), size, us, stop)[0]
        except Failure:
            return None

    def _simulate(
        self, start: float, times: np.ndarray, size: float, us: np.ndarray, stop: bool
    ) -> tuple[np.ndarray, float]:
        end = max(self._grid.t1, times[-1] + size) if stop else None
        origin = self._run.origin(start, end, self._inputs[0], self._settings)
        held = np.broadcast_to(us, (len(times), self._inputs.shape[1]))
        steps = np.stack([times, np.full_like(times, size)], 1)
        ys, outcome = self._probe(origin, steps, held, {})
        return ys, outcome["reached"]

    def _probe(
        self, origin: Origin, steps: np.ndarray, us: np.ndarray, read: Settings
    ) -> tuple[np.ndarray, Outcome]:
        if self._has_hung:  # the solve will say so, and one wait is enough
            raise Failure("timeout", "it did not finish an earlier probe", [])
        try:
            return self._run.probe(origin, self._settings, steps, us, read)
        except Failure as failure:
            self._has_hung = failure.kind == "timeout"
            raise


def _moves(ys: np.ndarray) -> np.ndarray:
    return (ys[1:] != ys[:-1]).any(1)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool((abs(first - second) <= _SAME * np.ptp(second, axis=0)).all())
