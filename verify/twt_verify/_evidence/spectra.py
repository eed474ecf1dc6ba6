"""The Jacobian of the sweep, in a few windows along the trajectory."""

from typing import Any, NamedTuple

import jax
import numpy as np

from twt._eigen import Matrix, jacobian
from twt._spectrum import Spectrum, matrix_spectrum, sweep_outputs
from twt._sweep import Iterate, Sweep
from twt._system import dtype_of

from .._finding import Skip
from .._trial import Trial, shared
from .bench import STEPS, is_rigid
from .compiling import quickly
from .solves import at_fixed_point, solution, window_steps
from .truth import truth

_WINDOWS = 6  # sampled, besides the one that failed
_MOST_UNKNOWNS = 200_000  # in a window
_LONG = 64  # steps; finding causality takes a product for each


class Site(NamedTuple):
    """A window's sweep, and the waveforms at which it is linearised."""

    start: float
    sweep: Sweep
    x: Iterate

    def jacobian(self) -> Matrix:
        return jacobian(sweep_outputs, self.sweep, self.x, quickly)


@quickly
def _encode(sweep: Sweep, ys: Any) -> Iterate:
    return sweep.encode(ys)


@shared
def sites(trial: Trial, steps: int) -> list[Site]:
    """Windows at the fixed point of a learned operator, and otherwise on the true trajectory."""
    if trial.learned and solution(trial).successful:
        windows = [(w.ts, w.x0, w.given) for w in at_fixed_point(trial) if len(w.ts) > steps]
    else:
        exact, windows = truth(trial), []
        for start in range(0, len(exact.ts) - steps, steps):
            span = slice(start, start + steps + 1)
            x0 = {key: xs[:, start] for key, xs in exact.xs.items()}
            windows.append((exact.ts[span], x0, {key: y[:, span] for key, y in exact.ys.items()}))
    if not windows:
        raise Skip("The reference ends within the first window.")
    if sum(y.size for y in windows[0][2].values()) > _MOST_UNKNOWNS:
        raise Skip(f"A window has over {_MOST_UNKNOWNS:,} unknowns. Call twt.spectrum yourself.")
    failed = max(0, int(solution(trial).stats["failed_window"])) * window_steps(trial) // steps
    chosen = {
        *np.linspace(0, len(windows) - 1, _WINDOWS).astype(int),
        min(failed, len(windows) - 1),
    }
    found = []
    for index in sorted(chosen):
        ts, x0, ys = jax.tree.map(lambda a: a.astype(dtype_of(trial.system)), windows[index])
        sweep = Sweep(trial.system, trial.operators, ts).over(ts, x0)
        found.append(Site(float(ts[0]), sweep, _encode(sweep, ys)))
    return found


@shared
def spectra(trial: Trial) -> dict[float, Spectrum]:
    """By start time. A causal operator has the same ρ at any window length, so short ones serve."""

    def measure(steps: int) -> dict[float, Spectrum]:
        return {s.start: matrix_spectrum(s.jacobian(), s.sweep, s.x) for s in sites(trial, steps)}

    steps = window_steps(trial)
    if steps > _LONG and not any(is_rigid(trial, key) for key in trial.operators):
        short = measure(STEPS)
        if all(each.causal for each in short.values()):
            return short
    return measure(steps)
