from twt.internal import check_count

from .._case import Case
from .._checks.registry import checks
from .._evidence.context import CheckContext
from .._report import Report
from .selection import parse
from .sequence import run_all, scope


def verify(case: Case, *, seed: int = 0, select: str | None = None) -> Report:
    """Run every check on a case. A fault gives a failed finding, and raises nothing.

    Args:
        case: The simulation to check.
        seed: Chooses where, and in which directions, the checks probe.
        select: Which checks to run, as the command's `-k` reads it, such as `"order or
            error_budget"`. The verdict then rests on those alone.

    Returns:
        A `Report`, with the verdict and a finding for each check.

    Raises:
        ValueError: Not even the first steps of the case can be checked in memory, or `select`
            cannot be read or selects nothing.

    Examples:
        This tank declares that it holds its input from the start of each step, but reads the end:

        >>> def run(ts, level, us, params):
        ...     levels = level + np.append(0.0, np.cumsum(np.diff(ts) * us[1:, 0]))
        ...     return levels[:, None], levels[-1]
        >>> tank = twt.BlackBox(run, "start", inputs=["inflow"], outputs=["level"])
        >>> system = twt.connect({"tank": tank}, {"tank.inflow": np.sin}, x0={"tank": 0.0})
        >>> report = twt_verify.verify(twt_verify.Case(system, twt.Grid(5.0, 100)))
        >>> report.verdict, report.causes[0]
        ('failed', 'convention')
    """
    context = CheckContext(case, check_count(seed, "seed", minimum=0))
    if not isinstance(select, str | None):
        raise TypeError(
            f"`select` must be a string such as 'order or forcing', got {select!r:.80}."
        )
    matches = parse(select or "", "`select`")
    if not (chosen := [check for check in checks() if matches(f"{case.name}-{check.name}")]):
        raise ValueError(f"{select!r} selects nothing. twt_verify.checks() lists the names.")
    return Report(name=case.name, findings=run_all(context, chosen), scope=scope(context, chosen))
