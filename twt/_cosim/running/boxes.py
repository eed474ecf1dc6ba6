"""The black boxes of one type. Each run is a job, which any process can do."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from ..._model.box import BlackBox
from ..._model.box_arguments import params_of_boxes
from ..._model.conventions import CONVENTION_ORDERS
from ..._model.errors import Unreliable, refusal
from ..._model.grid import Grid
from ..._model.modules import label
from ..._model.ticks import subdivided, whole_steps
from .members import Answer, Member


class Boxes(Member):
    def __init__(self, key: str, box: BlackBox, x0: list[Any], params: Any, grid: Grid) -> None:
        self.key, self.box, self.x0, self.grid = key, box, x0, grid
        self.params = params_of_boxes(params, len(x0), label("params", key))
        self.inputs, self.outputs, self.y0 = box.inputs, box.outputs, np.tile(box.y0, (len(x0), 1))
        self.convention, self.feedthrough = box.convention, box.feedthrough
        self.order = min(box.order or 4, CONVENTION_ORDERS[box.convention])
        self.restart, self.held = box._restart(), frozenset(box._discrete_inputs())
        self.resumable, self.discrete = self.restart != "replay", box._discrete
        self.declared_step = box._step  # which an FMU may ignore
        self.bounds, self.is_exported = box._bounds(), box._is_exported
        self.tolerance = box._tolerance()
        self.fed_discretely = np.zeros(len(self.inputs), bool)  # so never to be interpolated
        if box._step is not None and whole_steps(box._step, grid.dt) != 1:
            self.order = min(self.order, 2)  # its samples are interpolated linearly

    @functools.cached_property
    def _prepared(self) -> tuple[list[Any], float | None]:
        """On first use, since an FMU is run for it."""
        return self.box._prepare(self.params, self.grid)

    @property
    def step(self) -> float | None:
        return self._prepared[1]

    @property
    def varies_its_step(self) -> bool:
        return self.resumable and bool(self.step or self.box._varies_its_step())

    def on(self, box: BlackBox, grid: Grid) -> "Boxes":
        """The same modules, run by another box with the same ports."""
        changed = Boxes(self.key, box, self.x0, None, grid)
        changed.params, changed.fed_discretely = self.params, self.fed_discretely
        return changed

    def do_without(self, error: Unreliable) -> bool:
        """Stop using a feature that has proved untrue. Returns whether anything has changed."""
        before = self.restart
        if self.box._do_without(error):
            self.restart = self.box._restart()
            vars(self).pop("_prepared", None)
        return self.restart != before

    def restless_outputs(self) -> Collection[str]:
        return () if self.step else self.box._restless_outputs(self.params[0], self.grid)

    def untrue_declarations(self, module: int) -> str:
        return self.box._untrue_declarations(self.params[module], self.grid)

    def with_step(self, step: float, coarser: int) -> BlackBox:
        return self.box._with_step(step, coarser)

    def _rates(self, ts: np.ndarray) -> tuple[int, int]:
        """The samples in each step of the box, and its steps between two samples. One is 1."""
        if self.step is None or len(ts) < 2:
            return 1, 1
        spacing = (ts[-1] - ts[0]) / (len(ts) - 1)
        parts = 1 if self.is_exported else round(spacing / self.step)
        return max(1, round(self.step / spacing)), max(1, parts)

    def call(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Callable[[], Any]:
        """The run as a job. It holds nothing of twt, so that a worker need not have it."""
        params, step = self._prepared
        if step is not None:
            samples, parts = self._rates(ts)
            ts, us = ts[::samples], subdivided(us[::samples], parts, self.fed_discretely)
            if not self.is_exported:
                first = round((ts[0] - self.grid.t0) / step)
                ts = self.grid.t0 + step * (first + np.arange(len(us)))
        arguments = ts.copy(), _copied(x0), np.array(us, order="C"), params[module]
        return functools.partial(self.box.run, *arguments)

    def read(self, module: int, returned: Any, ts: np.ndarray) -> Answer:
        """What the job for the times `ts` returned, checked."""
        samples, parts = self._rates(ts)
        points = (len(ts) - 1) // samples * parts + 1
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self._bad(module, f"a pair (ys, x1), got {type(returned).__name__}")
        try:
            ys = np.array(returned[0])
        except jax.errors.TracerArrayConversionError:
            raise refusal() from None
        except (TypeError, ValueError, RuntimeError) as error:
            raise self._bad(module, f"`ys` as a NumPy array. Converting it gave: {error}") from None
        if ys.dtype.kind not in "biuf":
            raise self._bad(module, f"real numbers in `ys`, got {returned[0]!r:.80}")
        if ys.shape != (points, len(self.outputs)):
            raise self._bad(
                module,
                f"`ys` of shape {(points, len(self.outputs))}, got {ys.shape}. It has a row for "
                "each time in `ts`, the first included, and a column for each output",
            )
        ys = ys[::parts].astype(float, copy=False)
        if samples > 1:
            ys = subdivided(ys, samples, np.isin(self.outputs, self.box._held_outputs()))
        return ys, _copied(returned[1]) if self.resumable else None

    def run(self, module: int, ts: np.ndarray, x0: Any, us: np.ndarray) -> Answer:
        try:
            return self.read(module, self.call(module, ts, x0, us)(), ts)
        except Unreliable as error:
            if not self.do_without(error):
                raise
        return self.run(module, ts, x0, us)

    def _bad(self, module: int, expected: str) -> ValueError:
        return ValueError(f"The `run` of module {self.name(module)} must return {expected}.")


def _copied(state: Any) -> Any:
    return state.copy() if isinstance(state, np.ndarray) else state
