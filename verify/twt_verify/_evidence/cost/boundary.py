"""How much stronger the coupling may get before Picard fails: as predicted, and as observed."""

import contextlib
import dataclasses
import math
from typing import Any

import twt
from twt.internal import NoDerivativeError, scaled

from ..._finding import Skip
from ..context import CheckContext
from ..coupled.spectra import spectra
from ..programs import jit_as_users_do
from .solve import arguments_of, plain_solve, solve

_PICARD = twt.Picard(max_steps=500)  # enough for a radius of 0.95
_UNKNOWNS = 6000  # in the windows whose spectra are found, which then takes seconds
_DOUBLINGS = 12  # at most, in search of a change
_BISECTIONS = 5  # of a factor of 2, which leaves the boundary known to 1%


def worst_spectrum(context: CheckContext) -> twt.Spectrum:
    """That of the window with the largest spectral radius."""
    case = context.case
    if context.has_equations:
        found = list(spectra(context, _UNKNOWNS).values())
    elif not plain_solve(context).failure:
        ys = plain_solve(context).solution.ys
        found = [twt.spectrum(case.system, case.grid, case.operator, window=case.window, at=ys)]
    else:
        raise Skip("There is no solution at which to measure it.")
    worst = max(found, key=lambda each: each.rho)
    if not worst.converged or any(math.isnan(each.rho) for each in found):
        raise Skip("Its estimate did not converge.")
    return worst


def predicted_boundary(context: CheckContext, spectrum: twt.Spectrum) -> float:
    """The paper's `1 / (ρ ‖W‖)`, from the isolated operator, or else the sweep's `1 / ρ`."""
    case = context.case
    if not spectrum.causal:  # on which the paper's power iteration never settles
        # It needs derivatives, and one type with as many inputs as outputs.
        with contextlib.suppress(NoDerivativeError, ValueError):
            found = twt.predict_boundary(case.system, case.grid, case.operator, window=case.window)
            if found.converged:
                return found.critical
    return 1 / spectrum.rho if spectrum.rho else math.inf


@jit_as_users_do
def _converges(*arguments: Any) -> Any:
    return solve(*arguments).successful


def picard_trials(context: CheckContext, start: float) -> dict[float, bool]:
    """Whether Picard converges at each factor on the coupling, in a search for the change."""
    system, *rest = arguments_of(context.case, solver=_PICARD)
    trials: dict[float, bool] = {}

    def converges(factor: float) -> bool:
        stronger = dataclasses.replace(system, coupling=scaled(system.coupling, factor))
        trials[factor] = bool(_converges(stronger, *rest))
        return trials[factor]

    near = start if 0 < start < math.inf else 1.0
    outcome = converges(near)
    for _ in range(_DOUBLINGS):
        if converges(far := near * (2 if outcome else 0.5)) != outcome:
            for _ in range(_BISECTIONS):
                middle = math.sqrt(near * far)
                near, far = (middle, far) if converges(middle) == outcome else (near, middle)
            break
        near = far
    return trials


def observed_boundary(trials: dict[float, bool]) -> float | None:
    holds, fails = (
        [f for f, outcome in trials.items() if outcome == side] for side in (True, False)
    )
    return math.sqrt(max(holds) * min(fails)) if holds and fails else None
