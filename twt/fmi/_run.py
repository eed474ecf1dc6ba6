"""A black box's `run`, in terms of an FMU's steps."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ._description import Description
from ._native import TIME_RTOL, Failure, Values
from ._pool import Lease, Pool, Saved
from ._snapshot import Snapshot
from ._variables import Group, Settings, encode_settings, read_params

_REPLAY = "set `fmu.resumable = False` to replay it from the start instead"
_REMEDIES = {
    "load": "Install the libraries that it needs, or export it for this system.",
    "incomplete": f"Export it again. If that function handles its state, {_REPLAY}.",
    "instantiate": "Check that it has the licence, the files and the tools that it needs.",
    "start": "Check its `params` and the first values of its inputs.",
    "step": "Check its `params` and the range of its inputs, or try a smaller step or `window`.",
    "discard": "Try a smaller step, and check the range of its inputs.",
    "ended": "End the grid by that time, or change what makes the FMU stop.",
    "rollback": f"It declares that it can roll back, but seems unable to, so {_REPLAY}.",
    "timeout": f"Raise `timeout` if it is only slow. If it hangs after a rollback, {_REPLAY}.",
    "crash": f"Check its `params` and inputs. If it crashes after a rollback, {_REPLAY}.",
    "stopped": "The solve has ended, or another instance had a fatal error. Solve again.",
}
_STEP_DIGITS = 14  # drops the round-off of a grid, so that a step of 0.001 is exactly that
_VETTED_STEPS = 8  # an FMU that undoes each step is by then wrong by several times its movement
_GROSS = 0.5  # of an output's movement, which no change in a solver's history explains

_Result = tuple[np.ndarray, Saved | None, bool]  # the outputs, the state, and whether it has ended


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """Apart from `FMU`, so that it pickles small and the two form no reference cycle."""

    description: Description
    pool: Pool
    convention: str
    inputs: list[Group]
    outputs: list[Group]
    input_count: int
    output_names: tuple[str, ...]
    resumable: bool

    def __call__(self, ts: Any, x0: Any, us: Any, params: Any) -> tuple[np.ndarray, Any]:
        ts, us = self._check_samples(ts, us)
        settings = read_params(self.description, params)
        # An executor's worker is never told that the solve is over, so it keeps nothing.
        visiting = self.pool.serves_another_process
        try:
            with self.pool.session() if visiting else contextlib.nullcontext():
                if x0 is None:
                    ys, x1 = self._start(ts, us, settings)
                else:
                    ys, x1 = self._resume(ts, self._check_state(x0, ts), us, settings)
                if visiting and x1 is not None:
                    x1.serialise()  # here, since Dask waits for ever on a result it cannot pickle
                return ys, x1
        except Failure as failure:
            kind, cause, log = failure.args
        finally:
            self.pool.free_unused()
        lines = "".join(f"\n    {line}" for line in log)
        raise RuntimeError(
            f"{self.description.label} failed: {cause}. {_REMEDIES[kind]}"
            + (f"\nIts log ends with:{lines}" if log else "")
        )

    def _start(self, ts: np.ndarray, us: np.ndarray, settings: Settings) -> tuple[np.ndarray, Any]:
        variables = self.description.variables
        inputs = {k: v for k, v in settings.items() if variables[k].causality == "input"}
        others = {k: v for k, v in settings.items() if k not in inputs}
        first = [group.encode(us[:1], settings) for group in self.inputs]
        origin = (
            float(ts[0]),
            encode_settings(self.description, others),
            encode_settings(self.description, inputs) + first,
        )
        step = self._fixed_step(ts, None)

        def afresh(rows: int, save: bool) -> _Result:
            plan = self._plan(ts[:rows], us[:rows], settings, step, [])
            return self._simulate(self.pool.lease(), save, origin=origin, state=None, **plan)

        ys, saved, ended = afresh(len(ts), self.resumable)
        return ys, saved and Snapshot(
            label=self.description.label,
            model=(self.description.token, self.output_names),
            time=float(ts[-1]),
            outputs=ys[-1].copy(),
            step=step,
            ended=ended,
            vetted=self._vet(ys, afresh),
            settings=settings,
            origin=origin,
            saved=saved,
        )

    def _resume(
        self, ts: np.ndarray, x0: Snapshot, us: np.ndarray, given: Settings
    ) -> tuple[np.ndarray, Any]:
        settings, step = x0.settings | given, self._fixed_step(ts, x0.step)
        changes = self._changes(x0.settings, given)

        def afresh(rows: int, save: bool) -> _Result:
            plan = self._plan(ts[:rows], us[:rows], settings, step, changes)
            lease = self.pool.lease()
            return self._simulate(lease, save, origin=x0.origin, state=x0.saved.data, **plan)

        result = None
        if (lease := x0.saved.lease) is not None:
            plan = self._plan(ts, us, settings, step, changes) | {"state": x0.saved.key}
            with lease.host.lock, lease.host.between_steps():
                lease.host.serialise(x0.saved)  # so that it outlives a failure of this run
                if lease.host.instance.usable:
                    result = self._simulate(lease, self.resumable, origin=None, **plan)
        if result is None and x0.saved.data is None:
            raise ValueError(
                f"{x0.label} cannot continue from this `x0`: its state was lost when its solve "
                "ended or its instance failed, since it had not been serialised. Start from "
                "`x0=None`, with a grid that covers the whole time."
            )
        ys, saved, ended = result or afresh(len(ts), self.resumable)
        ys[0] = x0.outputs
        return ys, saved and dataclasses.replace(
            x0,
            time=float(ts[-1]),
            outputs=ys[-1].copy(),
            step=step,
            ended=ended,
            vetted=x0.vetted or (x0.saved.data is not None and self._vet(ys, afresh)),
            settings=settings,
            saved=saved,
        )

    def _vet(self, ys: np.ndarray, afresh: Callable[[int, bool], _Result]) -> bool:
        """Check, once, that the FMU gives `ys` also when it is promised that no rollback follows.

        Some take `noSetFMUStatePriorToCurrentPoint = false` as an order to undo their last step,
        and their results converge but are wrong. Returns false while the outputs have not moved.
        """
        if self.pool.vetted:
            return True
        moved = np.flatnonzero((ys[:-1] != ys[0]).any(axis=1))
        if not moved.size or not np.isfinite(ys).all():
            return False
        rows = moved[0] + _VETTED_STEPS
        promised = afresh(rows, False)[0][1:]
        scale = np.maximum(np.ptp(ys[:rows], axis=0), TIME_RTOL * abs(ys[0]))
        differs = (abs(promised - ys[1:rows]) > _GROSS * scale).any()
        if differs and np.array_equal(promised, afresh(rows, False)[0][1:]):  # so it is not noise
            cause = "its outputs change when it is told that a rollback may follow a step"
            raise Failure("rollback", cause, [])
        self.pool.vetted = True
        return True

    def _simulate(self, lease: Lease, save: bool, **arguments: Any) -> _Result:
        requests, saved = [group.request for group in self.outputs], None
        with lease.host.lock:
            if not lease.host.instance.usable:
                raise Failure("stopped", "its run was stopped before it began", [])
            rows, key, ended = lease.host.run(outputs=requests, save=save, **arguments)
            if key is not None:
                lease.host.saved.add(saved := Saved(lease, key))
        ys = np.empty((len(arguments["steps"]) + 1, len(self.output_names)))
        for group, data in zip(self.outputs, rows, strict=True):
            group.decode(data, ys)
        return ys, saved, ended

    def _plan(
        self,
        ts: np.ndarray,
        us: np.ndarray,
        settings: Settings,
        step: float | None,
        changes: list[Values],
    ) -> dict[str, Any]:
        """Which inputs are set when, and the steps between."""
        once, at_start, at_middle = list(changes), [], []
        for group in self.inputs if len(ts) > 1 else []:
            if group.discrete or self.convention == "start":
                at_start.append(group.encode(us[:-1], settings))
            elif self.convention == "end":
                at_start.append(group.encode(us[1:], settings))
            else:  # each later step begins with the value that the one before ended with
                once.append(group.encode(us[:1], settings))
                at_middle.append(group.encode(us[1:], settings))
        starts, ends = ts[:-1], ts[1:]
        steps = np.empty((len(starts), 4 if at_middle else 2))
        steps[:, 0] = starts
        if at_middle:
            steps[:, 2] = middles = (starts + ends) / 2
            steps[:, 1], steps[:, 3] = middles - starts, ends - middles
        else:
            steps[:, 1] = ends - starts
        if step is not None:
            steps[:, 1::2] = step / 2 if at_middle else step
        return {"once": once, "at_start": at_start, "at_middle": at_middle, "steps": steps.tolist()}

    def _fixed_step(self, ts: np.ndarray, before: float | None) -> float | None:
        if not self.description.fixed_step or len(ts) == 1:
            return before
        step = before or float(f"{(ts[-1] - ts[0]) / (len(ts) - 1):.{_STEP_DIGITS}g}")
        sizes = np.diff(ts)
        worst = sizes[np.argmax(abs(sizes - step))]
        if abs(worst - step) > _slack(ts, step):
            raise ValueError(
                f"{self.description.label} cannot vary its step, but is asked for one of "
                f"{worst:g} beside one of {before or sizes[np.argmax(abs(sizes - worst))]:g}. "
                "Use evenly spaced times, with the same step from start to end."
            )
        return step

    def _changes(self, old: Settings, given: Settings) -> list[Values]:
        changed = {name: value for name, value in given.items() if old.get(name) != value}
        for name in changed:
            variable = self.description.variables[name]
            if variable.causality != "input" and variable.variability != "tunable":
                raise ValueError(
                    f"{self.description.label} cannot change {name!r} after initialisation, and "
                    "`x0` began with another value. Keep the value, or start from `x0=None`."
                )
        return encode_settings(self.description, changed)

    def _check_samples(self, ts: Any, us: Any) -> tuple[np.ndarray, np.ndarray]:
        ts, us, label = np.asarray(ts, float), np.asarray(us, float), self.description.label
        increasing = ts.ndim == 1 and len(ts) and (ts[1:] > ts[:-1]).all()
        if not increasing or not np.isfinite(ts[-1] - ts[0]):
            raise ValueError(f"{label} needs finite, increasing times `ts`, got {ts!r:.80}.")
        if us.shape != (shape := (len(ts), self.input_count)):
            raise ValueError(f"{label} needs inputs `us` of shape {shape}, got {us.shape}.")
        if not np.isfinite(us).all():  # an FMU's own solver may never return from these
            time = ts[np.argmin(np.isfinite(us).all(axis=1))]
            raise ValueError(
                f"{label} was given an input that is not finite, at t = {time:g}. Check the "
                "input's source, or try a shorter `window`."
            )
        return ts, us

    def _check_state(self, x0: Any, ts: np.ndarray) -> Snapshot:
        label = self.description.label
        if not isinstance(x0, Snapshot):
            raise TypeError(
                f"{label} takes as `x0` either None or a state that it returned, got {x0!r:.80}. "
                "Set initial values by name in `params`."
            )
        if x0.model != (self.description.token, self.output_names):
            raise ValueError(
                f"{label} cannot continue from {x0!r}, which comes from another model or other "
                "`outputs`. Give each module its own state."
            )
        if abs(ts[0] - x0.time) > _slack(ts, ts[-1] - ts[0]):
            raise ValueError(
                f"{label} cannot start at t = {ts[0]:.12g} from its state at t = {x0.time:.12g}. "
                "Start the grid at the state's time."
            )
        if x0.ended:
            raise Failure("ended", f"it ended the simulation at t = {x0.time:g}", [])
        return x0


def _slack(ts: np.ndarray, span: float) -> float:
    """How far apart two times may be and still count as one. A difference rounds both ends."""
    return TIME_RTOL * span + 4 * float(np.spacing(max(abs(ts[0]), abs(ts[-1]))))
