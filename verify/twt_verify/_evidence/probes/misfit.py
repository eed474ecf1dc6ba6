"""Explaining a learned operator's error by one wrong gain or one wrong parameter."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .exact import exact_response
from .windows import ProbeWindows, Response, flatten

_STEP = 1e-3  # of a coefficient, for its derivative: far above the reference's error
_PROMISING = 0.8  # of the error; a hypothesis that leaves more after one step is dropped
_ITERATIONS = 4  # of Gauss–Newton; over one window the response is nearly linear
_MOST_OF_A_KIND = 8  # inputs, outputs or parameters that are tried


class Explanation(NamedTuple):
    remainder: float  # the share of the error that is left
    change: float  # the relative change of the quantity that it takes
    text: str


class _Hypothesis(NamedTuple):
    """The operator is exact for a quantity changed by `coefficients`, which are 0 for none."""

    size: int
    respond: Callable[[np.ndarray], Response]
    describe: Callable[[np.ndarray], tuple[float, str]]


def explanations(probes: ProbeWindows, answer: Response, exact: Response) -> list[Explanation]:
    def misfit(response: Response) -> np.ndarray:
        like = response._replace(x1=None) if answer.x1 is None else response
        return (flatten(like, answer) - flatten(answer, answer)).ravel()

    start, found = misfit(exact), []
    for hypothesis in _hypotheses(probes, exact):
        coefficients, left = _fit(
            lambda c, h=hypothesis: misfit(h.respond(c)), start, hypothesis.size
        )
        change, text = hypothesis.describe(coefficients)
        found.append(Explanation(remainder=left, change=change, text=text))
    return found


def _fit(
    misfit: Callable[[np.ndarray], np.ndarray], start: np.ndarray, size: int
) -> tuple[np.ndarray, float]:
    """The coefficients of least misfit, and that misfit as a share of `start`."""
    coefficients, rest, whole = np.zeros(size), start, np.linalg.norm(start)
    for _ in range(_ITERATIONS):
        slopes = (
            np.transpose([misfit(coefficients + h) - rest for h in _STEP * np.eye(size)]) / _STEP
        )
        if not np.isfinite(slopes).all():
            break
        step = np.linalg.lstsq(slopes, -rest, rcond=_STEP)[0]
        if np.linalg.norm(rest + slopes @ step) > _PROMISING * whole:
            break
        if not np.linalg.norm(closer := misfit(coefficients + step)) < np.linalg.norm(rest):
            break
        coefficients, rest = coefficients + step, closer
    return coefficients, float(np.linalg.norm(rest) / whole)


def _hypotheses(probes: ProbeWindows, exact: Response) -> Iterator[_Hypothesis]:
    for name, mask in _channels("input", "u", probes.us.shape[2]):
        yield _gain(
            name, lambda c, m=mask: exact_response(probes.replace(us=probes.us * (1 + c * m)))
        )
    for name, mask in _channels("output", "y", exact.ys.shape[2]):
        yield _gain(name, lambda c, m=mask: exact._replace(ys=exact.ys * (1 + c * m)))
    for path, value in real_parameters(probes):
        yield _parameter(probes, path, value)


def real_parameters(probes: ProbeWindows) -> list[tuple[Any, np.ndarray]]:
    """The first few, each with its path in `params`."""
    leaves = jax.tree.leaves_with_path(probes.params)
    real = [(path, p) for path, p in leaves if eqx.is_inexact_array(p) and np.isrealobj(p)]
    return real[:_MOST_OF_A_KIND]


def with_parameter(probes: ProbeWindows, path: Any, value: np.ndarray) -> ProbeWindows:
    params = jax.tree.map_with_path(lambda at, p: value if at == path else p, probes.params)
    return probes.replace(params=params)


def _channels(kind: str, symbol: str, number: int) -> Iterator[tuple[str, np.ndarray]]:
    for n, mask in enumerate(np.eye(number)[:_MOST_OF_A_KIND]):
        yield f"{kind} {symbol}[{n}]", mask
    if number > 1:
        yield f"{kind}s", np.ones(number)


def _gain(name: str, respond: Callable[[np.ndarray], Response]) -> _Hypothesis:
    def describe(c: np.ndarray) -> tuple[float, str]:
        return abs(c[0]), f"scaled its {name} by {1 + c[0]:z.2f}"

    return _Hypothesis(size=1, respond=respond, describe=describe)


def _parameter(probes: ProbeWindows, path: Any, value: np.ndarray) -> _Hypothesis:
    """Scaled and shifted. One that is ignored is scaled to nothing, and shifted to a constant."""
    value = np.asarray(value, float)
    typical = np.abs(value).mean() or 1.0

    def changed(c: np.ndarray) -> np.ndarray:
        return np.asarray(value * (1 + c[0]) + typical * c[1])

    def respond(c: np.ndarray) -> Response:
        return exact_response(with_parameter(probes, path, changed(c)))

    def describe(c: np.ndarray) -> tuple[float, str]:
        used, name = changed(c), jax.tree_util.keystr(path)
        text = f"took params{name} to be {_span(used)}, where it is {_span(value)}"
        return float(np.abs(used - value).max() / typical), text

    return _Hypothesis(size=2, respond=respond, describe=describe)


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (values.min(), values.max())))
