"""Why a window failed, even at its shortest."""

from typing import Any

import numpy as np

from ..._model.errors import StepRejected
from ..._model.solution import RESULTS
from ..iteration.loop import Attempt, WindowIteration
from ..problem import HostProblem
from ..running.members import Member
from .sweep import HostSweep

_SMALL = 0.03  # the largest residual that is put down to noise
_NOISE_SHARE = 0.1  # of the residual: a roughness of the sweep that explains it
_MOST_NAMES = 6


def not_finite(sweep: HostSweep) -> tuple[Any, str]:
    if not (names := sweep.not_finite()):
        return RESULTS.nonfinite, (
            "The coupling or a module's state holds NaN or infinity. If the coupling cannot take "
            "outputs of zero, give the boxes a typical output as `y0`."
        )
    return RESULTS.nonfinite, (
        f"Module {_listed(names)} returned NaN or infinity. Either the solution blows up, or an "
        "input is outside what the module can take. In the first window, give its sources a "
        "typical output as `y0`; otherwise use more steps."
    )


def chatter(output: str | None) -> tuple[Any, str]:
    return RESULTS.algebraic_loop, (
        f"The discrete output {output!r} switches back and forth at one instant: each value leads "
        "to another. Give the switch a hysteresis, or a module on its loop a state."
    )


def rejection(sweep: HostSweep, is_first: bool, is_on_a_loop: bool) -> StepRejected:
    """The error of a module that takes none of the inputs that were tried."""
    error, when = next(iter(sweep.rejections.values())), f"t = {sweep.ts[0]:g} to {sweep.ts[-1]:g}"
    if not is_on_a_loop:
        why = f"Its inputs from {when} are those of the converged solution, and no trial values."
    elif is_first and not sweep.ranges.left:
        why = (
            f"Other guesses and shorter windows did not help from {when}. Either the converged "
            "solution causes this, or the first guess does: give its sources a typical `y0`."
        )
    else:
        why = (
            f"Other guesses and shorter windows did not help from {when}, so the converged "
            "solution causes this, and not a trial value."
        )
    text = " ".join([why, *sweep.ranges.left])
    if len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]}\n{text}",)
    else:
        error.add_note(text)
    return error


def diagnose(
    problem: HostProblem, sweep: HostSweep, iteration: WindowIteration, attempt: Attempt
) -> tuple[Any, str]:
    """The result, and a message with the cause and the remedy."""
    if attempt.result is RESULTS.nonfinite:
        return not_finite(sweep)
    residual = np.nanmin(attempt.residuals)
    noises = iteration.noise(attempt.best, residual) if residual < _SMALL else np.zeros(1)
    if (noise := noises.max()) > _NOISE_SHARE * residual:
        member, output = _owner(problem, int(noises.argmax()))
        return RESULTS.stalled, (
            f"The residual stalled at {residual:.1e}, at the noise floor of the output "
            f"{member.port(output)!r}: it scatters by {noise:.1e} of its size between almost equal "
            "inputs. First run twt_verify.verify: a box that keeps state between runs scatters "
            "too, and no `rtol` makes its answer right. If it is only noise, tighten that module's "
            "own tolerance, or accept it with "
            f"solver=twt.Anderson(rtol={10.0 ** np.ceil(np.log10(3 * max(noise, residual))):g}). "
            "For an output that is nothing but round-off, set `atol`."
        )
    member, output = _owner(problem, attempt.channel)
    where = f"The residual is {residual:.1e}, and largest in the output {member.port(output)!r}."
    if len(attempt.residuals) > problem.solver.max_steps:
        return RESULTS.max_steps_reached, f"The solver ran out of steps. {where} Raise `max_steps`."
    loop = problem.coupling.in_a_loop({k for k, m in problem.members.items() if m.feedthrough})
    if loop:
        names = f" The loop runs through {_listed(list(map(repr, loop)))}." * any(loop)
        return RESULTS.algebraic_loop, f"{RESULTS[RESULTS.algebraic_loop]}{names} {where}"
    how = "diverged" if attempt.result is RESULTS.diverged else "does not converge"
    return attempt.result, (
        f"The iteration {how}, even in the shortest window. {where} Use more steps and the default "
        "solver. twt_verify.verify shows whether a box answers the same input differently, "
        "switches back and forth, or has feedthrough that it does not declare."
    )


def _owner(problem: HostProblem, channel: int) -> tuple[Member, int]:
    ports = [
        problem.layout.channels[n][row]
        for n, rows in problem.iterated.items()
        for row in np.arange(len(problem.layout.channels[n]))[rows]
    ]
    key, output = ports[channel]
    return problem.members[key], output


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMES]) + ", …" * (len(names) > _MOST_NAMES)
