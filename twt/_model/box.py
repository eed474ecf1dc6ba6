import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from .._base.arguments import check_count
from .._base.suggestion import suggestion
from .conventions import check_convention
from .errors import Unreliable
from .grid import Grid
from .ports import AbstractBox, port_names
from .ticks import check_positive, subdivided

# How a run gets to its window's start: from a saved state, from a copy of a process, or from the
# grid's start. Under "replay" the march hands it the earlier inputs; else its state holds them.
Restart = Literal["resume", "fork", "replay inside", "replay"]


class BlackBox(AbstractBox):
    """A module that can only be run, such as a SciPy script. It stands wherever `Dynamics` does.

    Args:
        run: `run(ts, x0, us, params) -> (ys, x1)` simulates from `ts[0]` to `ts[-1]`. `us` and
            `ys` are NumPy arrays with a row for each time and a column for each port. The states
            `x0` and `x1` are any Python objects. A window is run several times, so `run` must
            leave `x0` as it found it; NumPy arrays are copied for it.
        convention: The input that `run` applies between `ts[n]` and `ts[n + 1]`. `"start"` holds
            `us[n]`, `"end"` holds `us[n + 1]`, `"nearest"` holds each for half of the step, and
            `"linear"` and `"cubic"` interpolate.
        inputs: The names of the inputs, or their number. They are then `u[0]`, `u[1]` and so on.
        outputs: The same for the outputs, `y[0]` and so on.
        order: The order of convergence, if it is lower than that of `convention`.
        feedthrough: Whether an output depends on an input at the same instant.
        resumable: If false, every run starts from `x0` at the start of the grid, and `x1` is
            ignored.
        y0: A typical output, which the first sweep starts from. The default is the start
            value of an input that it feeds, or else zero.
        step: The length of the module's own step, if it takes only whole ones. `ts` then holds
            exactly those, counted from the grid's start. It must be a whole multiple or a whole
            fraction of the grid's step.
        discrete: The names of the outputs that are constant between jumps, such as a switch's.
            They are held, and never blended or extrapolated.

    Examples:
        A tank that integrates its inflow, holding it over each step:

        >>> def run(ts, level, us, params):
        ...     levels = level + np.append(0.0, np.cumsum(np.diff(ts) * us[:-1, 0]))
        ...     return levels[:, None], levels[-1]
        >>> tank = twt.BlackBox(run, "start", inputs=["inflow"], outputs=["level"])
        >>> system = twt.connect({"tank": tank}, {"tank.inflow": 2.0}, x0={"tank": 1.0})
        >>> twt.solve(system, twt.Grid(1.0, 4))["tank.level"].tolist()
        [1.0, 1.5, 2.0, 2.5, 3.0]
    """

    # Private, since a subclass may have a `step` of its own that means something else.
    _step: float | None = None
    _discrete: tuple[str, ...] = ()
    _y0_is_given = False
    # As an FMU: its `run` takes any multiple of `step`, and its user cannot declare its switches.
    _is_exported = False

    def __init__(
        self,
        run: Callable[..., Any],
        convention: str,
        *,
        inputs: Any,
        outputs: Any,
        order: int | None = None,
        feedthrough: bool = False,
        resumable: bool = True,
        y0: Any = None,
        step: float | None = None,
        discrete: Any = (),
    ) -> None:
        if not callable(run):
            raise TypeError(f"`run` must be a function (ts, x0, us, params), got {run!r:.80}.")
        self.run, self.convention = run, check_convention(convention)
        self.inputs, self.outputs = port_names(inputs, "inputs"), port_names(outputs, "outputs")
        self.order = None if order is None else check_count(order, "order")
        self.feedthrough, self.resumable = bool(feedthrough), bool(resumable)
        self.y0 = _typical_output(y0, len(self.outputs))
        self._y0_is_given = y0 is not None
        self._step = check_positive(step, "step")
        self._discrete = _discrete_names(discrete, self.outputs)

    @functools.cached_property
    def step(self) -> float | None:
        """The step that it was made with."""
        return self._step

    @functools.cached_property
    def discrete(self) -> tuple[str, ...]:
        """The discrete outputs that it was made with."""
        return self._discrete

    def __repr__(self) -> str:
        ports = f"inputs={list(self.inputs)}, outputs={list(self.outputs)}"
        return f"{type(self).__name__}({self.convention!r}, {ports})"

    def _restart(self) -> Restart:
        return "resume" if self.resumable else "replay"

    def _bounds(self) -> Mapping[str, tuple[float, float]]:
        """The range of each input that declares one."""
        return {}

    def _held_outputs(self) -> tuple[str, ...]:
        """Those that are not interpolated between its own steps."""
        return self._discrete

    def _prepare(self, params: list[Any], grid: Grid) -> tuple[list[Any], float | None]:
        """What each module's runs on `grid` get as `params`, and the whole step that they take."""
        return params, self._step

    def _untrue_declarations(self, params: Any, grid: Grid) -> str:
        """What the module says of itself and does not do, with the remedy."""
        return ""

    def _restless_outputs(self, params: Any, grid: Grid) -> tuple[str, ...]:
        return ()

    def _do_without(self, error: Unreliable) -> bool:
        """Stop using a feature that has proved untrue. Returns false if that cannot be done."""
        return False

    def _tolerance(self) -> float | None:
        """That of its own solver, if twt can set it."""
        return None

    def _varies_its_step(self) -> bool:
        return True

    def _for_tolerance(self, tolerance: float) -> "BlackBox":
        """Itself, or a copy that suits a solve in which twt chooses the steps."""
        return self

    def _with_step(self, step: float, coarser: int) -> "BlackBox":
        """A copy that takes whole steps, and gets new inputs after every `coarser` of them."""
        changed = copy.copy(self)
        changed._step = coarser * step
        if coarser > 1:
            changed.run = functools.partial(_in_parts, self.run, self.convention, coarser)
        return changed


def _in_parts(
    run: Callable[..., Any], convention: str, parts: int, ts: Any, x0: Any, us: Any, params: Any
) -> tuple[Any, Any]:
    if convention == "end":
        us = subdivided(us[::-1], parts, True)[::-1]
    else:
        us = subdivided(us, parts, convention == "start")
    ys, x1 = run(subdivided(ts[:, None], parts, False)[:, 0], x0, us, params)
    return np.asarray(ys)[::parts], x1


def _discrete_names(names: Any, outputs: tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(names, str) or not hasattr(names, "__iter__"):
        raise ValueError(
            f"`discrete` must be a list of outputs' names, such as [{outputs[0]!r}], got "
            f"{names!r:.80}."
        )
    for name in (names := list(names)):
        if name not in outputs:
            raise ValueError(
                f"`discrete` names {name!r:.80}, which is no output. {suggestion(name, outputs)}"
            )
    return tuple(name for name in outputs if name in names)


def _typical_output(y0: Any, outputs: int) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(0.0 if y0 is None else y0, float), outputs).copy()
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            f"`y0` must hold a finite number for each of the {outputs} outputs, got {y0!r:.80}."
        )
    return values
