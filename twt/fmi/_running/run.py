"""A black box's `run`, in terms of an FMU's steps."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ..._model.ticks import whole_steps
from .._archive.description import Description
from .._instances.pool import Lease, Pool, Saved
from .._native.messages import TIME_RTOL, Failure, Origin, Outcome
from .experiment import Experiment, Pace, Prepared
from .failures import explain, unreliable_rollback
from .plan import Plan, plan, slack, spacing
from .ports import Group
from .settings import Settings, check_taken, encode_settings, read_params
from .snapshot import Snapshot
from .trail import Trail, follow

_VETTED_STEPS = 8  # an FMU that undoes each step is by then wrong by several times its movement
_GROSS = 0.5  # of an output's movement, which no change in a solver's history explains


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
    step: float | None  # that the user gave
    tolerance: float | None

    def __call__(self, ts: Any, x0: Any, us: Any, params: Any) -> tuple[np.ndarray, Any]:
        ts, us = self._check_samples(ts, us)
        if isinstance(params, Prepared):
            given, experiment = params.settings(self.description), params.experiment
        else:
            given, experiment = read_params(self.description, params), self._unprepared(ts)
        # An executor's worker is never told that the solve is over, so it keeps nothing.
        if visiting := self.pool.serves_another_process:
            experiment = experiment._replace(forks=False)
        try:
            with self.pool.session() if visiting else contextlib.nullcontext():
                x0 = None if x0 is None else self._check_state(x0, ts)
                ys, x1 = self._advance(ts, x0, us, given, experiment)
                if visiting and x1 is not None:
                    x1.serialise()  # here, since Dask waits for ever on a result it cannot pickle
                return ys, x1
        except Failure as failure:
            reason = Failure(*failure.args)  # without the traceback, which holds the instance
        finally:
            self.pool.free_unused()
        raise explain(reason, self.description, experiment, ts[0], ts[-1])

    def probe(
        self, origin: Origin, settings: Settings, steps: np.ndarray, us: np.ndarray, read: Settings
    ) -> tuple[np.ndarray, Outcome]:
        """In a new instance, one doStep for each time and size in `steps` and row of `us`."""
        inputs = [group.encode(us, settings) for group in self.inputs if len(us)]
        calls = self._with_reads({"once": [], "pieces": [(inputs, 1)], "steps": steps}, read)
        try:
            outcome = self.pool.lease(apart=not self.resumable).run(calls, origin=origin)
        finally:
            self.pool.free_unused()
        return self._decode(outcome, len(steps) + 1), outcome

    def _with_reads(self, calls: Plan, read_back: Settings) -> Plan:
        outputs = [group.request for group in self.outputs]
        return calls | {
            "outputs": outputs,
            "read_back": encode_settings(self.description, read_back),
        }

    def _unprepared(self, ts: np.ndarray) -> Experiment:
        """For a call from outside a solve."""
        return Experiment(
            stop=None if self.resumable else float(ts[-1]),
            pace=None if self.step is None else Pace(self.step),
            rolls_back=self.resumable,
            trails=False,
            forks=False,
        )

    def _advance(
        self,
        ts: np.ndarray,
        x0: Snapshot | None,
        us: np.ndarray,
        given: Settings,
        experiment: Experiment,
    ) -> tuple[np.ndarray, Snapshot | None]:
        if x0 is None:
            settings, new = given, given
            origin = self.origin(float(ts[0]), experiment.stop, us[0], settings)
        else:
            settings, new = x0.settings | given, self._changes(x0.settings, given)
            origin: Any = x0.origin | {"stop": experiment.stop}
        step = self._fixed_step(ts, x0 and x0.step, experiment.pace)
        # A driven input has its driver's value.
        driven = {name for group in self.inputs for name in group.names}
        checked = {name: value for name, value in new.items() if name not in driven}

        def calls(rows: int) -> Plan:
            samples = ts[:rows], us[:rows]
            found = plan(self.inputs, self.convention, *samples, settings, experiment.pace, step)
            if x0 is not None:
                found["once"][:0] = encode_settings(self.description, new)
            return self._with_reads(found, checked)

        before = x0.saved if x0 else None
        trail, start = (before, None) if isinstance(before, Trail) else (None, before)
        if experiment.rolls_back and trail is None:
            outcome, saved = self._with_rollback(origin, start, calls(len(ts)))
        else:
            first = calls(len(ts)) | ({"state": self._serialised(start)} if start else {})
            outcome, saved = follow(self.pool, origin, trail, first, experiment.forks)
            saved = saved if experiment.trails else None
        check_taken(self.description, checked, outcome["read_back"])
        ys = self._decode(outcome, len(ts))
        if x0 is not None:
            ys[0] = x0.outputs
        vetted = bool(x0 and x0.vetted)
        if isinstance(saved, Saved) and not vetted and (start is None or start.data is not None):
            vetted = self._vet(ys, calls, origin, start and start.data)
        return ys, saved and Snapshot(
            label=self.description.label,
            model=(self.description.token, self.output_names),
            time=float(ts[-1]),
            outputs=ys[-1].copy(),
            step=step,
            ended=outcome["ended"],
            vetted=vetted,
            settings=settings,
            origin=origin,
            saved=saved,
        )

    def origin(
        self, start: float, stop: float | None, first: np.ndarray, settings: Settings
    ) -> Origin:
        variables = self.description.variables
        inputs = {k: v for k, v in settings.items() if variables[k].causality == "input"}
        others = {k: v for k, v in settings.items() if k not in inputs}
        driven = [group.encode(first[None], settings) for group in self.inputs]
        return Origin(
            start=start,
            stop=stop,
            tolerance=self.tolerance,
            parameters=encode_settings(self.description, others),
            inputs=encode_settings(self.description, inputs) + driven,
        )

    def _with_rollback(
        self, origin: Origin, before: Saved | None, calls: Plan
    ) -> tuple[Outcome, Saved]:
        def on(lease: Lease, **where: Any) -> tuple[Outcome, Saved]:
            with lease.host.lock:
                outcome = lease.run(calls, save=True, **where)
                return outcome, lease.keep(cast(int, outcome["state"]))

        if before is not None and (lease := before.lease) is not None:
            with lease.host.lock, lease.host.between_steps():
                lease.host.serialise(before)  # so that it outlives a failure of this run
                instance = lease.host.instance
                if instance.usable or (instance.restorable and before.data is None):
                    return on(lease, state=before.key)
        return on(self.pool.lease(), origin=origin, state=before and self._serialised(before))

    def _serialised(self, saved: Saved) -> bytes:
        if saved.lease is not None:
            saved.lease.host.serialise(saved)
        if saved.data is None:
            raise ValueError(
                f"{self.description.label} cannot continue from this `x0`: its state was lost when "
                "its solve ended or its instance failed, since it had not been serialised. Start "
                "from `x0=None`, with a grid that covers the whole time."
            )
        return saved.data

    def _vet(
        self, ys: np.ndarray, calls: Callable[[int], Plan], origin: Origin, state: Any
    ) -> bool:
        """Check, once, that the FMU gives `ys` also when it is promised that no rollback follows.

        Some take `noSetFMUStatePriorToCurrentPoint = false` as an order to undo their last step,
        and their results converge but are wrong. Returns false while the outputs have not moved.
        """
        if self.pool.vetted:
            return True
        moved = np.flatnonzero((ys[:-1] != ys[0]).any(axis=1))
        if not moved.size or not np.isfinite(ys).all():
            return False
        rows = min(moved[0] + _VETTED_STEPS, len(ys))

        def afresh() -> np.ndarray:
            outcome = self.pool.lease().run(calls(rows), origin=origin, state=state)
            return self._decode(outcome, rows)[1:]

        promised = afresh()
        scale = np.maximum(np.ptp(ys[:rows], axis=0), TIME_RTOL * abs(ys[0]))
        differs = (abs(promised - ys[1:rows]) > _GROSS * scale).any()
        if differs and np.array_equal(promised, afresh()):  # so it is not noise
            cause = "its outputs change when it is told that a rollback may follow a step"
            raise unreliable_rollback(self.description, cause)
        self.pool.vetted = True
        return True

    def _decode(self, outcome: Outcome, rows: int) -> np.ndarray:
        ys = np.empty((rows, len(self.output_names)))
        for group, data in zip(self.outputs, outcome["rows"], strict=True):
            group.decode(data, ys)
        return ys

    def _fixed_step(self, ts: np.ndarray, before: Any, pace: Pace | None) -> float | None:
        """The one spacing of `ts`, if the FMU needs one."""
        if not (self.description.fixed_step or pace) or len(ts) == 1:
            return before
        step, sizes = (None if pace else before) or spacing(ts), np.diff(ts)
        worst = sizes[np.argmax(abs(sizes - step))]
        if abs(worst - step) > slack(ts, step):
            raise ValueError(
                f"{self.description.label} cannot vary its step, but is asked for one of "
                f"{worst:g} beside one of {before or sizes[np.argmax(abs(sizes - worst))]:g}. "
                "Use evenly spaced times, with the same step from start to end."
            )
        if pace and not whole_steps(step, pace.step * pace.per_hold):
            raise ValueError(
                f"{self.description.label} takes only whole steps of {pace.step:.12g}, but is "
                f"asked for one of {step:.12g}. Use times that are a multiple of that apart."
            )
        return None if pace else step

    def _changes(self, old: Settings, given: Settings) -> Settings:
        changed = {name: value for name, value in given.items() if old.get(name) != value}
        for name in changed:
            variable = self.description.variables[name]
            if variable.causality != "input" and variable.variability != "tunable":
                raise ValueError(
                    f"{self.description.label} cannot change {name!r} after initialisation, and "
                    "`x0` began with another value. Keep the value, or start from `x0=None`."
                )
        return changed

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
        if abs(ts[0] - x0.time) > slack(ts, ts[-1] - ts[0]):
            raise ValueError(
                f"{label} cannot start at t = {ts[0]:.12g} from its state at t = {x0.time:.12g}. "
                "Start the grid at the state's time."
            )
        if x0.ended:
            raise Failure("ended", f"it ended the simulation at t = {x0.time:g}", [])
        return x0
