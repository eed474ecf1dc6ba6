"""The figures of some cases, as a suite of asv's."""

import collections
import math
import sys
import types
from collections.abc import Callable, Iterable
from typing import Any

import jax

from twt.internal import Plan

from .._case import Case
from .._evidence.measures import PLATFORMS, available
from .._figures import ERROR, FIGURES, SECONDS
from .measure import measure_all

TIMED = {"time": "time_solve", "gradient_time": "time_gradient", "compile_time": "time_compile"}
BENCHMARKS = {name: TIMED.get(name, f"track_{name}") for name in FIGURES}

_Measured = dict[tuple[str, str], dict[str, float]]  # by device and case
_TIMEOUT = 4 * 3600  # seconds, for all the cases of a suite


def asv_suite(cases: Iterable[Case]) -> type:
    """Make a suite of asv benchmarks, to track the figures of some cases from commit to commit.

    Args:
        cases: The cases, each with a name of its own, under which asv keeps its history.

    Returns:
        A class, to be assigned to a variable in asv's benchmark folder. It has `time_solve`,
        `time_gradient` and `time_compile`, and `track_<figure>` for each other figure of `measure`.
        Its parameters are the device and the case. asv shows what does not apply as n/a, and
        the error of a solve that fails as failed.

    Raises:
        ValueError: There is no case, or two have the same name.

    Examples:
        >>> case = twt_verify.Case(twt.systems.van_der_pol(), twt.Grid(30.0, 1500), name="ring")
        >>> Oscillators = twt_verify.asv_suite([case])
        >>> Oscillators.params
        [['cpu', 'gpu'], ['ring']]
    """
    cases = _checked(cases)
    return suite_of([case.name for case in cases], lambda: cases, sys._getframe(1).f_globals)


def suite_of(names: list[str], cases: Callable[[], list[Case]], home: dict[str, Any]) -> type:
    """`home` holds the globals of the module in which the class gets its name."""

    # asv forks after importing the user's model, and JAX hangs in a fork. Only `setup_cache` gets
    # a fresh process, so it measures everything, and the benchmarks only read.
    def setup_cache(self: Any) -> _Measured:
        return {
            (platform, name): figures
            for platform, device in available().items()
            for name, figures in _measure_on(device, cases()).items()
        }

    setup_cache.timeout = _TIMEOUT  # pyright: ignore[reportFunctionMemberAccess]
    setup_cache.__module__ = _module_of_its_own(home.get("__name__", ""))
    members = {
        "params": [PLATFORMS, names],
        "param_names": ["device", "case"],
        "version": "1",  # or an upgrade of twt would retire the user's history
        "setup_cache": setup_cache,
        "_home": home,
    }
    for figure, name in BENCHMARKS.items():
        members[name] = _timed(figure) if FIGURES[figure].unit == SECONDS else _tracked(figure)
    return _NamedByVariable("Cases", (), members)


def _checked(cases: Any) -> list[Case]:
    if isinstance(cases, Case) or not isinstance(cases, Iterable):
        raise TypeError(f"`cases` must be a list of twt_verify.Case, got {cases!r:.80}.")
    for case in (cases := list(cases)):
        if not isinstance(case, Case):
            raise TypeError(f"`cases` must hold instances of twt_verify.Case, got {case!r:.80}.")
    if not cases:
        raise ValueError("`cases` is empty. Give at least one twt_verify.Case.")
    name, count = collections.Counter(case.name for case in cases).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} cases are named {name!r}. Give each a `name` of its own.")
    return cases


def _measure_on(device: Any, cases: list[Case]) -> dict[str, dict[str, float]]:
    def runs_there(case: Case) -> bool:
        plan = Plan.of(case.system, case.grid, case.operator)
        return device.platform == "cpu" or plan.runs_in_jax(case.solver)

    with jax.default_device(device):
        return {row.name: row.figures for row in measure_all(list(filter(runs_there, cases)))}


def _tracked(figure: str) -> Callable[..., float]:
    def track(self: Any, measured: _Measured, device: str, case: str) -> float:
        value = measured.get((device, case), {}).get(figure, math.nan)
        if math.isinf(value) and FIGURES[figure].unit == ERROR:
            raise RuntimeError(f"The {figure} of {case!r} is infinite. `twt bench` says why.")
        return value if math.isfinite(value) else math.nan  # `asv publish` crashes on infinity

    vars(track).update(unit=FIGURES[figure].unit)
    return track


def _timed(figure: str) -> Callable[..., None]:
    """It advances a clock of its own by the median that was measured, and asv reads that clock."""
    clock = [0.0]

    def setup(measured: _Measured, device: str, case: str) -> None:
        if figure not in measured.get((device, case), {}):
            raise NotImplementedError(f"The case has no {figure} on this device.")

    def time(self: Any, measured: _Measured, device: str, case: str) -> None:
        clock[0] += measured[device, case][figure]

    once = {"number": 1, "repeat": 1, "rounds": 1, "warmup_time": 0, "min_run_count": 1}
    vars(time).update(once, setup=setup, timer=lambda: clock[0])
    return time


_suites_in = collections.Counter()


def _module_of_its_own(home: str) -> str:
    """asv tells one `setup_cache` from another by its module and line alone."""
    _suites_in[home] += 1
    name = f"{__name__}.{home}.{_suites_in[home]}"
    sys.modules[name] = types.ModuleType(name)
    return name


class _NamedByVariable(type):
    """asv stores results under the name of the class, which should be the user's variable."""

    _home: dict[str, Any]

    @property
    def __name__(cls) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return next((name for name, value in cls._home.items() if value is cls), "Cases")
