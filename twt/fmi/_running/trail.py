"""The state of an FMU that cannot roll back: the runs that led to it.

A new instance reaches that state by replaying them all. To avoid that, one instance is kept at the
state, and each run from it happens in a forked copy of its process. When a later run starts from
such a run's end, the instance repeats it, which also shows that the copy was true.
"""

import threading
import time
import weakref
import zlib
from typing import Any

from ..._model.errors import Unreliable
from .._instances.pool import Lease, Pool
from .._native.messages import Failure, Origin, Outcome
from .plan import Plan

_FORK_SECONDS = 3e-3  # a fork, a short run and the reaping
_MOST_REPLAYED = 4  # times a run's own steps, which keeps the cost in proportion to the horizon
_MOST_KEPT = 100  # instances; each takes four of the 1,024 files that a process may usually open
_PATIENCE, _GRACE_SECONDS = 10, 5.0  # beside a replay's time, for a first fork that may hang

_kept: weakref.WeakSet[Lease] = weakref.WeakSet()
_counting = threading.Lock()


class _Keeper:
    """The instance that the trails with one first run share, and the trail that it is at."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.lease: Lease | None = None
        self.origin: Origin | None = None
        self.at: Any = None  # a weak reference, since the trails refer to their keeper


class Trail:
    def __init__(self, before: "Trail | None", plan: Plan, digest: int, seconds: float) -> None:
        """`digest` is that of the run's outputs, and `seconds` what a replay up to here takes."""
        self.before, self.plan, self.digest, self.seconds = before, plan, digest, seconds
        self.steps: int = len(plan["steps"]) + (before.steps if before else 0)
        self.keeper: _Keeper = before.keeper if before else _Keeper()

    def since(self, earlier: "Trail | None") -> "list[Trail] | None":
        """The runs after `earlier`, in order, or `None` if this trail does not pass through it."""
        found, trail = [], self
        while trail is not earlier:
            if trail is None:
                return None
            found.append(trail)
            trail = trail.before
        return found[::-1]

    def __reduce__(self) -> tuple[Any, ...]:  # flat, or pickle would recurse once for each run
        return _rebuild, ([(t.plan, t.digest, t.seconds) for t in self.since(None) or []],)


def _rebuild(runs: list[tuple[Plan, int, float]]) -> Trail | None:
    trail = None
    for run in runs:
        trail = Trail(trail, *run)
    return trail


def follow(
    pool: Pool, origin: Origin, trail: Trail | None, plan: Plan, forks: bool
) -> tuple[Outcome, Trail]:
    """Run `plan` from the end of `trail`. Returns the outcome, and the trail that includes it."""
    began = time.perf_counter()
    if trail is None or not forks or _is_cheap_to_replay(trail, plan):
        outcome = _replay(pool, origin, trail, plan)
        seconds = time.perf_counter() - began
    elif pool.forks_are_confirmed:
        outcome = _in_a_fork(pool, origin, trail, plan, None)
        seconds = trail.seconds + time.perf_counter() - began
    else:
        outcome = _replay(pool, origin, trail, plan)
        seconds = time.perf_counter() - began
        _confirm(pool, origin, trail, plan, outcome, _PATIENCE * seconds + _GRACE_SECONDS)
    return outcome, Trail(trail, plan, _digest(outcome), seconds)


def _is_cheap_to_replay(trail: Trail, plan: Plan) -> bool:
    return trail.seconds < _FORK_SECONDS and trail.steps <= _MOST_REPLAYED * len(plan["steps"])


def _digest(outcome: Outcome) -> int:
    return zlib.crc32(b"".join(outcome["rows"]))


def _replay(pool: Pool, origin: Origin, trail: Trail | None, plan: Plan) -> Outcome:
    lease, start = pool.lease(apart=True), origin
    for past in (trail and trail.since(None)) or []:
        lease.run(past.plan, origin=start)
        start = None
    return lease.run(plan, origin=start)


def _confirm(
    pool: Pool, origin: Origin, trail: Trail, plan: Plan, replayed: Outcome, seconds: float
) -> None:
    try:
        forked = _in_a_fork(pool, origin, trail, plan, seconds)
    except Failure as failure:
        raise _no_forks(pool, f"in a copy of its process, {failure.cause}") from None
    if _digest(forked) != _digest(replayed):
        raise _no_forks(pool, "a copy of its process gives other outputs than a replay")
    pool.forks_are_confirmed = True


def _in_a_fork(
    pool: Pool, origin: Origin, trail: Trail, plan: Plan, seconds: float | None
) -> Outcome:
    with trail.keeper.lock:
        try:
            return _catch_up(pool, origin, trail).run(plan, fork=True, seconds=seconds)
        except Failure as failure:
            if failure.kind == "fork":
                raise _no_forks(pool, failure.cause) from None
            raise


def _catch_up(pool: Pool, origin: Origin, trail: Trail) -> Lease:
    """The kept instance, brought to the end of `trail`."""
    keeper, missing, start = trail.keeper, None, None
    lease, at = keeper.lease, keeper.at and keeper.at()
    keeper.lease = None  # until it is certain where that instance is
    if lease and at and lease.host.instance.usable and keeper.origin == origin:
        missing = trail.since(at)
    if lease is None or missing is None:
        with _counting:
            if sum(each.host.instance.usable for each in _kept) >= _MOST_KEPT:
                raise _no_forks(pool, f"{_MOST_KEPT} instances are already kept for that")
            _kept.add(lease := pool.lease(apart=True))
        missing, start = trail.since(None) or [], origin
    for past in missing:
        try:
            repeats = _digest(lease.run(past.plan, origin=start)) == past.digest
        except Failure as failure:
            if failure.kind in ("stopped", "timeout"):
                raise
            repeats = False
        if not repeats:
            raise _no_forks(pool, "a run that it repeats gives other outputs")
        start = None
    keeper.lease, keeper.origin, keeper.at = lease, origin, weakref.ref(trail)
    return lease


def _no_forks(pool: Pool, cause: str) -> Unreliable:
    return Unreliable(f"{pool.label} cannot be copied by forking its process: {cause}.", "forks")
