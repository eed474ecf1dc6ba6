import contextlib
import copy
import dataclasses
import math
import numbers
import os
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._model.box import BlackBox, Restart
from .._model.errors import Unreliable
from .._model.grid import Grid
from .._model.ports import Unit
from .._model.ticks import check_positive
from ._archive.description import describe
from ._instances.pool import Pool
from ._running.experiment import Experiment, Prepared
from ._running.ports import choose_ports, group_ports, has_feedthrough
from ._running.run import Run
from ._running.settings import read_params
from ._running.survey import Survey

_CONVENTIONS = ("nearest", "cubic", "start", "end")
_SWING = 0.1  # of an input's size, for test inputs
# Of a solve's tolerance, for the FMU's own solver, whose error is relative to a state's size.
_INNER, _TIGHTEST_INNER = 1e-4, 1e-11
_INSTEAD = {
    "rollback": "twt does without rollback. Pass resumable=False to do so from the start.",
    "forks": "twt replays it from the start in each run, so the cost grows with the square of the "
    "horizon. To avoid that, export it with rollback.",
}


class FMU(BlackBox):
    """A co-simulation FMU, of FMI 2 or 3, as a module.

    An FMU is native code: open one only if you would run a program from the same source.

    Its `x0` is `None`, and its `params` are a dict of values by variable name, which are set
    before initialisation and read back after it.

    Args:
        path: The `.fmu` file.
        inputs: The names of the inputs to drive. The default is every numeric and Boolean input.
            An array gives a port for each element, such as `u[1]`.
        outputs: The names of the variables to read, which need not be declared as outputs. The
            default is every numeric and Boolean output.
        convention: `"nearest"` takes each step in two halves, with the input of the nearer
            sample, and is of second order. `"cubic"` takes three holds, and is of fourth order
            if the equation is affine in the inputs. `"start"` and `"end"` take the step whole, and
            are of first order. Discrete inputs are always held from the start of the step, so with
            no others the convention becomes `"start"`.
        timeout: The longest that one run may take, in seconds. With it, each instance has a
            process of its own, so a hang or a crash becomes an exception.
        step: The length of the FMU's own step, if it takes only whole ones. It then gets one call
            for each. The default is its `fixedInternalStepSize`, or a step that a probe shows.
        tolerance: For the FMU's own solver. The default is that of its `DefaultExperiment`.
        y0: A typical output, which the first sweep starts from. The default comes from the start
            values of the outputs, and of the inputs that they feed.
        resumable: Whether to use the FMU's rollback. By default it is used if the FMU declares it
            and it proves true. Otherwise the FMU is copied by forking its process, or replayed.

    Raises:
        ImportError: If FMPy is not installed.
        ValueError: If the file is not a co-simulation FMU for this platform, has clocks,
            or lacks a port.

    Examples:
        ```py
        system = twt.connect(
            {"chassis": twt.fmi.FMU("Chassis.fmu"), "wheel": twt.fmi.FMU("Wheel.fmu")},
            {"chassis.force": "wheel.force", "wheel.body_speed": "chassis.speed"},
            params={"chassis": {"mass": 400.0}},
        )
        ```
    """

    _is_exported = True
    _kept: object = None  # what keeps its file in place, if that was in an archive
    _on_any_grid = False  # whether it takes its whole steps also where they do not fit the grid

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        inputs: Any = None,
        outputs: Any = None,
        convention: str = "nearest",
        timeout: float | None = None,
        step: float | None = None,
        tolerance: float | None = None,
        y0: Any = None,
        resumable: bool | None = None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`path` must be the path of an .fmu file, got {path!r:.80}.")
        if not isinstance(convention, str) or convention not in _CONVENTIONS:
            raise ValueError(
                f"An FMU holds its inputs over a step, so `convention` must be one of "
                f"{list(_CONVENTIONS)}, got {convention!r}. 'nearest' is of second order."
            )
        self.path = Path(path).absolute()
        self._description = description = describe(self.path)
        self._inputs = choose_ports(description, inputs, "inputs")
        self._outputs = choose_ports(description, outputs, "outputs")
        if self._inputs and all(port.discrete for port in self._inputs.values()):
            convention = "start"  # which is what happens, and what the order follows from
        self._run = Run(
            description=description,
            pool=Pool(description, _check_timeout(timeout)),
            convention=convention,
            inputs=group_ports(self._inputs.values(), description.version),
            outputs=group_ports(self._outputs.values(), description.version),
            input_count=len(self._inputs),
            output_names=tuple(self._outputs),
            resumable=description.rolls_back,
            step=check_positive(step, "step"),
            tolerance=check_positive(tolerance, "tolerance") or description.experiment.tolerance,
        )
        self._unreliable: set[str] = set()  # the features that have proved untrue
        self._per_hold = 1
        starts = [port.start or 0.0 for port in self._outputs.values()]
        super().__init__(
            self._run,
            convention,
            inputs=list(self._inputs),
            outputs=list(self._outputs),
            feedthrough=has_feedthrough(description, self._inputs.values(), self._outputs.values()),
            resumable=description.rolls_back,
            y0=[start if math.isfinite(start) else 0.0 for start in starts] if y0 is None else y0,
            step=step or description.internal_step,
            discrete=[name for name, port in self._outputs.items() if port.discrete],
        )
        self._y0_is_given, self._insists = y0 is not None, False
        if resumable is not None:
            self.resumable = resumable

    @property
    def resumable(self) -> bool:
        """Whether runs continue from saved states. Set it to `False` to do without rollback."""
        return self._run.resumable

    @resumable.setter
    def resumable(self, value: bool) -> None:
        if value and not self._description.rolls_back:
            raise ValueError(
                f"{self._description.label} does not declare that it can roll back, so it cannot "
                "be resumable. Export it with `canGetAndSetFMUState`."
            )
        self._insists = bool(value)
        # A new one, so that a copy of this FMU keeps its own setting.
        old, self._run = self._run, dataclasses.replace(self._run, resumable=bool(value))
        if self.run is old:
            self.run = self._run

    def __repr__(self) -> str:
        return f"FMU({self.path.name!r}, inputs={list(self.inputs)}, outputs={list(self.outputs)})"

    def _unit(self, port: str) -> Unit | None:
        found = self._inputs.get(port) or self._outputs.get(port)
        return found.variable.unit if found else None

    def _start_values(self, params: Any) -> dict[str, float]:
        settings = read_params(self._description, params)
        return {
            name: float(settings[port.variable.name][port.element])
            if port.variable.name in settings
            else port.start or 0.0
            for name, port in self._inputs.items()
        }

    def _check_params(self, params: Any, module: str) -> None:
        read_params(self._description, params, module)

    def _session(self) -> contextlib.AbstractContextManager[Any]:
        return self._run.pool.session()

    def _time_unit(self) -> Unit:
        return self._description.time_unit

    def _restart(self) -> Restart:
        if self.resumable and "rollback" not in self._unreliable:
            return "resume"
        if self.run is not self._run and not self.resumable:  # a wrapper may not pass states on
            return "replay"
        return "replay inside" if "forks" in self._unreliable else "fork"

    def _prepare(self, params: list[Any], grid: Grid) -> tuple[list[Any], float | None]:
        description, restart = self._description, self._restart()
        with self._session():
            survey = self._survey(params[0], grid)
            if untrue := survey.untrue_defaults():
                warnings.warn(untrue, stacklevel=2)
            pace = survey.pace(
                self._step, self._run.step is not None, self.feedthrough, self._on_any_grid
            )
            # A serialised state may hold the stop time, which a later solve could then not pass.
            open_ended = restart == "resume" and description.serialises
            stops = not open_ended or survey.needs_stop_time(pace)
        experiment = Experiment(
            stop=grid.t1 + (2 * max(pace.shift, 0) if pace else 0) if stops else None,
            pace=pace and pace._replace(per_hold=self._per_hold),
            rolls_back=restart == "resume",
            trails=restart != "replay",
            forks=restart == "fork",
            advice=survey.advice,
        )
        return [Prepared(each, experiment) for each in params], pace and pace.step * self._per_hold

    def _held_outputs(self) -> tuple[str, ...]:
        as_other_masters = self.convention == "start" and self._run.step is None
        return self.outputs if as_other_masters else self._discrete

    def _untrue_declarations(self, params: Any, grid: Grid) -> str:
        return self._survey(params, grid).untrue_defaults()

    def _restless_outputs(self, params: Any, grid: Grid) -> tuple[str, ...]:
        """Some exporters declare every variable as discrete."""
        reals = [name for name in self._discrete if not self._outputs[name].is_whole]
        with self._session():
            restless = self._survey(params, grid).restless_outputs() if reals else []
        return tuple(name for name in reals if name in restless)

    def _survey(self, params: Any, grid: Grid) -> Survey:
        run = dataclasses.replace(self._run, resumable=self._restart() == "resume")
        return Survey(run, grid, read_params(self._description, params), self._test_inputs(params))

    def _do_without(self, error: Unreliable) -> bool:
        if error.feature == "rollback" and self._insists:
            return False
        if error.feature not in self._unreliable:
            self._unreliable.add(error.feature)
            cause = str(error).partition(" It declares")[0]
            warnings.warn(f"{cause} {_INSTEAD[error.feature]}", stacklevel=2)
        return True

    def _with_step(self, step: float, coarser: int) -> "FMU":
        changed = copy.copy(self)
        changed._step, changed._per_hold = step, coarser
        changed._run = dataclasses.replace(self._run, step=step)
        changed.run = changed._run if self.run is self._run else self.run
        return changed

    def _varies_its_step(self) -> bool:
        return not self._description.fixed_step

    def _for_tolerance(self, tolerance: float) -> "FMU":
        changed = copy.copy(self)
        changed._on_any_grid = self._varies_its_step() or self._step is not None
        if self.run is self._run:
            if self.convention == "nearest" and self._varies_its_step():
                changed.convention = "cubic"
            own = self._run.tolerance
            changed.run = changed._run = dataclasses.replace(
                self._run,
                convention=changed.convention,
                tolerance=own and min(own, max(_INNER * tolerance, _TIGHTEST_INNER)),
            )
        return changed

    def _tolerance(self) -> float | None:
        return self._run.tolerance if self.run is self._run else None

    def _bounds(self) -> dict[str, tuple[float, float]]:
        bounds = {k: p.variable.bounds for k, p in self._inputs.items() if not p.is_boolean}
        return {name: ends for name, ends in bounds.items() if np.isfinite(ends).any()}

    def _nominals(self) -> dict[str, float | None]:
        return {name: port.variable.nominal for name, port in self._inputs.items()}

    def _swings(self, params: Any) -> dict[str, tuple[float, float]]:
        """The middle and the amplitude of a modest test signal, for each input."""
        found, nominals = {}, self._nominals()
        for name, start in self._start_values(params).items():
            port = self._inputs[name]
            low, high = port.variable.bounds
            swing = _SWING * min(abs(start) or abs(nominals[name] or 1.0), high - low)
            if port.is_whole:
                swing = min(0.5, (high - low) / 2)
                start += swing
            found[name] = min(max(start, low + swing), high - swing), swing
        return found

    def _test_inputs(self, params: Any) -> np.ndarray:
        """The start values, and rows that differ from them in the real inputs, and in all."""
        starts = np.array(list(self._start_values(params).values()))
        middles, swings = np.reshape(list(self._swings(params).values()), (-1, 2)).T
        whole = np.array([port.is_whole for port in self._inputs.values()], bool)
        away = np.where(middles + swings == starts, -swings, swings)
        others = np.where(whole, starts, middles + away), middles + np.where(whole, away, -away)
        return np.array([starts, *others])

    def _discrete_inputs(self) -> set[str]:
        return {name for name, port in self._inputs.items() if port.discrete}

    def _default_experiment(self) -> tuple[float | None, float | None, float | None]:
        """The start time, the stop time and the step that the FMU suggests."""
        return self._description.experiment[:3]


def _check_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real) or not float(timeout) > 0:
        raise ValueError(f"`timeout` must be a positive number of seconds, got {timeout!r}.")
    return min(float(timeout), threading.TIMEOUT_MAX)


def with_tolerance(fmu: FMU, tolerance: float) -> FMU:
    changed = copy.copy(fmu)
    changed.run = changed._run = dataclasses.replace(fmu._run, tolerance=tolerance)
    return changed
