"""How many digits an operator keeps, and a bench on which finer probes can trust it."""

from typing import NamedTuple

import numpy as np

import twt

from .._finding import Skip
from .._trial import Trial, shared
from .bench import Bench, Response, bench, is_latent
from .errors import unit

_LARGE = 0.03  # a relative change that survives any rounding worth the name
_QUIET = 1e-10  # noise above this would pass for the effects that refined probes look for
_CALM = 4  # levels of refinement at which an adaptive operator takes a single step
_LEAST_DEPTH = 7  # levels of refinement that those probes need


class Digits(NamedTuple):
    noise: float  # relative, in the response to a smooth change
    ignored: float  # a relative change of the outputs that was due and did not come, or 0
    argument: str  # the one whose change was ignored


def flatten(answer: Response, like: Response) -> np.ndarray:
    """A row for each probe, in units of the sizes in `like`."""
    pairs = [(a, b) for a, b in zip(answer, like, strict=True) if a is not None]
    return np.concatenate([(a / unit(b)).reshape(len(a), -1) for a, b in pairs], axis=1)


def digits(probes: Bench, rng: np.random.Generator, smallest: float) -> Digits:
    """Measure round-off, and whether a relative change of `smallest` in the outputs gets lost."""
    base, eps = probes.run(), float(np.finfo(probes.dtype).eps)
    directions = {
        "x0": probes.x0 * rng.uniform(-1, -0.5, probes.x0.shape),
        "us": probes.inward() * rng.uniform(0.5, 1, probes.us.shape),
    }

    def moved(amount: np.ndarray | float, *names: str) -> Response:
        shifts = {name: (directions[name].T * amount).T for name in names}
        return probes.but(**{name: getattr(probes, name) + shifts[name] for name in names}).run()

    # A fourth difference cancels all that is smooth. The median ignores the odd probe on a kink.
    spacing = max(3e-7, 300 * eps)  # above float32's quantum
    line = [flatten(moved(n * spacing, *directions), base) for n in range(5)]
    noise = float(np.nanmedian(np.abs(np.diff(line, 4, axis=0))[0].max(1))) / 70**0.5

    for name in directions:
        change = np.abs((moved(_LARGE, name).ys - base.ys) / unit(base.ys)).max((1, 2))
        amount = np.clip(_LARGE * smallest / change, 100 * eps, _LARGE)
        responsive = change > 1e3 * smallest
        unmoved = (moved(np.nan_to_num(amount), name).ys == base.ys).all((1, 2))
        if responsive.sum() >= 2 and unmoved[responsive].mean() > 0.7:
            return Digits(noise, smallest, name)
    return Digits(noise, 0.0, "")


def lost_digits(probes: Bench, rng: np.random.Generator, smallest: float) -> Digits:
    """`digits`, without blaming the operator for an equation that is itself piecewise constant."""
    found = digits(probes, rng, smallest)
    if found.ignored and digits(probes.but(operator=twt.RK4()), rng, smallest).ignored:
        return found._replace(ignored=0.0)
    return found


class Precise(NamedTuple):
    probes: Bench
    eps: float  # the round-off under a constant input and a short step
    jitter: float  # the same on the case's own windows, where adaptive steps add to it

    @property
    def is_quiet(self) -> bool:
        return self.jitter < _QUIET


@shared
def precise(trial: Trial, key: str) -> Precise:
    """The bench in float64 with its round-off, for probes that shrink the step towards zero."""
    if trial.operators[key].learned:
        raise Skip("A learned operator works at one step size, and this check refines the step.")
    probes, eps = bench(trial, key).but(dtype=np.dtype(np.float64)), np.finfo(np.float64).eps
    try:
        found = lost_digits(probes, trial.rng(), 1e4 * float(eps))
    except Exception as error:
        if bench(trial, key).dtype == np.float64:
            raise
        raise Skip("This check needs float64, in which the operator does not run.") from error
    floor = found.noise
    if not floor < _QUIET:
        floor = digits(probes.steady().refined(_CALM), trial.rng(), 1.0).noise
    if found.ignored or not floor < _QUIET:
        raise Skip("The operator's answers are too noisy in float64 for this check to decide.")
    if probes.depth < _LEAST_DEPTH:
        raise Skip("The times are too large against the step for it to be refined.")
    return Precise(probes, max(float(eps), floor), max(float(eps), found.noise))


def precise_with_state(trial: Trial, key: str) -> Precise:
    if is_latent(trial, key):
        raise Skip("The operator keeps its state latent, and this check needs `x1`.")
    return precise(trial, key)
