"""The best linear model of one output, as a sum of modes.

Gradient descent does not find a sharp resonance. So modes are added one at a time from a grid of
candidates, and their poles are refined by variable projection (Golub and Pereyra, 1973): for given
poles, all other coefficients follow from linear least squares. Those of `FilterBank` result.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..filters import POLE_COLUMNS
from .unknown_starts import UnknownStarts

MOST_MODES = 12
_WORTH_A_MODE = 0.93  # the factor on the mean square error that one more mode must reach
EXACT = 2e-5  # a root-mean-square error that training in float32 cannot lower
_CANDIDATE_DAMPING = 0.1  # wide enough that a grid with the spacing below misses no resonance
_CANDIDATE_SPACING = 1.2
_ITERATIONS = 25
_SETTLED = 0.99  # the factor on the objective above which an iteration is the last
_RIDGE, _LEAST_RIDGE = 3e-3, 1e-13  # times the mean square error; and what the Gram matrix resolves
_RARE_START = 1e4  # on the ridge of `c` for an input: it only makes up for a convention
_MOST_ROWS, _FIRST_ROWS = 30_000, 16  # of the least-squares problem; the start of each run is kept


@dataclasses.dataclass(frozen=True, kw_only=True)
class Regression:
    """Scaled runs, with time as the first axis."""

    v: Float[np.ndarray, "samples runs channels"]  # the inputs, and 1
    y: Float[np.ndarray, "samples runs"]
    valid: Float[np.ndarray, "samples runs"]
    terms: Float[np.ndarray, "runs terms"]
    degrees: Float[np.ndarray, " terms"]
    own_starts: bool  # whether each run's first state is unknown, or `c · v[0]`

    @property
    def rows(self) -> np.ndarray:
        samples, stride = np.arange(len(self.y)), -(-self.y.size // _MOST_ROWS)
        return samples[(samples % stride == 0) | (samples < _FIRST_ROWS)]


class Modes(NamedTuple):
    coefficients: Float[np.ndarray, "modes columns terms"]
    frequencies: Float[np.ndarray, " modes"]
    direct: Float[np.ndarray, "channels terms"]
    starts: Complex[np.ndarray, "#runs modes"]  # added to `c · v[0]`


def _exponents(poles: np.ndarray, frequencies: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """`−rate + i frequency`, as `(runs, modes)`."""
    rates, factors = np.exp(np.einsum("mct,rt->crm", poles, terms).clip(max=5))
    return -rates + 1j * frequencies * factors


def _recur(a: np.ndarray, start: np.ndarray | float, drives: np.ndarray) -> np.ndarray:
    """`h[n + 1] = a h[n] + drives[n]`. SciPy's `lfilter` takes only one pole for each call."""
    h = np.empty((len(drives) + 1, *np.broadcast_shapes(a.shape, drives.shape[1:])), complex)
    h[0], h[1:] = start, drives
    for earlier, later in itertools.pairwise(h):
        later += a * earlier
    return h


def states(
    modes: Modes, v: np.ndarray, terms: np.ndarray
) -> Float[np.ndarray, "samples runs modes"]:
    table = np.einsum("mct,rt->rcm", modes.coefficients[:, POLE_COLUMNS:], terms)
    b_real, b_imag, c_real, c_imag = np.split(table, 4, axis=1)
    a = np.exp(_exponents(modes.coefficients[:, :POLE_COLUMNS], modes.frequencies, terms))
    drives = ((v[:-1] + v[1:]).swapaxes(0, 1) / 2 @ (b_real + 1j * b_imag)).swapaxes(0, 1)
    return _recur(a, np.einsum("rc,rcm->rm", v[0], c_real + 1j * c_imag) + modes.starts, drives)


def residual(modes: Modes, data: Regression) -> Float[np.ndarray, "samples runs"]:
    direct = np.einsum("nrc,rc->nr", data.v, data.terms @ modes.direct.T)
    return (data.y - np.real(states(modes, data.v, data.terms)).sum(2) - direct) * data.valid


def mean_square(modes: Modes, data: Regression) -> float:
    return float((residual(modes, data) ** 2).sum() / data.valid.sum())


class _Fit:
    """The least-squares coefficients for given poles.

    Each unknown multiplies a waveform by one term of the run's polynomial, so the normal equations
    are assembled from a small Gram matrix for each run.
    """

    def __init__(
        self, data: Regression, poles: np.ndarray, frequencies: np.ndarray, ridge: float
    ) -> None:
        self._data, self._ridge, rows = data, ridge, data.rows
        self._exponents = _exponents(poles, frequencies, data.terms)
        a, channels = np.exp(self._exponents), data.v.shape[2]
        forced = _recur(a[..., None], 0.0, (data.v[:-1] + data.v[1:])[:, :, None] / 2)[rows]
        decays = np.exp(rows[:, None, None] * self._exponents)
        free = decays[..., None] * data.v[0, :, None]
        self._starts = None
        if data.own_starts:
            valid = data.valid[rows, :, None]
            self._starts = UnknownStarts((decays * valid).swapaxes(0, 1), ridge * len(rows))
        columns = np.concatenate(
            [np.real(forced), -np.imag(forced), np.real(free), -np.imag(free)], 3
        )
        # A real pole has no imaginary parts.
        used = (frequencies > 0)[:, None] | np.repeat([True, False, True, False], channels)
        used[:, 2 * channels :] &= not data.own_starts
        weights = np.ones((len(poles), 4, channels))
        weights[:, 2:, :-1] = _RARE_START
        self._weights = np.append(weights.reshape(used.shape)[used], np.ones(channels))
        self._columns = self._by_run(np.concatenate([columns[:, :, used], data.v[rows]], 2))
        self._target = self._by_run(data.y[rows, :, None])
        self._count = data.valid[rows].sum()
        sizes = (self._columns**2).sum((0, 1)) / self._count
        self._weights *= np.maximum(sizes, _LEAST_RIDGE * sizes.max(initial=0) * (sizes == 0))
        self._gram = self._products(self._columns, self._columns)
        self._moments = self._products(self._columns, self._target)[:, 0]
        self._penalty = ridge * np.outer(self._weights, 4.0**data.degrees).ravel()
        self._factor = scipy.linalg.cho_factor(self._gram + np.diag(self._penalty))
        solution = scipy.linalg.cho_solve(self._factor, self._moments)
        table = solution.reshape(-1, data.terms.shape[1])
        linear = np.zeros((*used.shape, table.shape[1]))
        linear[used] = table[:-channels]
        self._misfit = self._target - self._columns @ (data.terms @ table.T)[..., None]
        self.modes = Modes(
            coefficients=np.concatenate([poles, linear], 1),
            frequencies=frequencies,
            direct=table[-channels:],
            starts=self._starts.of(self._misfit) if self._starts else np.zeros((1, len(poles))),
        )
        self.error = float((self._misfit**2).sum() / self._count)
        self._pole_penalty = ridge * np.tile((data.degrees > 0) * 4.0**data.degrees, 2 * len(poles))
        penalties = self._penalty @ solution**2 + self._pole_penalty @ poles.ravel() ** 2
        self.objective = self.error + float(penalties)

    def _by_run(self, columns: np.ndarray) -> Float[np.ndarray, "runs rows columns"]:
        valid = self._data.valid[self._data.rows, :, None]
        columns = np.ascontiguousarray((columns * valid).swapaxes(0, 1))
        return self._starts.removed_from(columns) if self._starts else columns

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        terms = self._data.terms
        others = terms[:, :1] if right is self._target else terms
        small = left.swapaxes(1, 2) @ right / self._count
        whole = np.tensordot(small, terms[:, :, None] * others[:, None], (0, 0))
        return whole.transpose(0, 2, 1, 3).reshape(left.shape[2] * terms.shape[1], -1)

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Newton's for the poles, with the linear coefficients eliminated."""
        data, exponents = self._data, self._exponents
        poles = self.modes.coefficients[:, :POLE_COLUMNS]
        a = np.exp(exponents)
        change = _recur(a, 0.0, a * states(self.modes, data.v, data.terms)[:-1])[data.rows]
        slopes = np.stack(
            [np.real(change) * np.real(exponents), -np.imag(change) * np.imag(exponents)], 3
        )
        slopes = self._by_run(slopes.reshape(*slopes.shape[:2], -1))
        cross = self._products(self._columns, slopes)
        matrix = self._products(slopes, slopes) - cross.T @ scipy.linalg.cho_solve(
            self._factor, cross
        )
        gradient = np.einsum(
            "rnc,rn,rt->ct", slopes, self._misfit[..., 0], data.terms, optimize=True
        )
        return (
            matrix + np.diag(self._pole_penalty),
            gradient.ravel() / self._count - self._pole_penalty * poles.ravel(),
        )


def _ridge(error: float) -> float:
    return max(_RIDGE * error, _LEAST_RIDGE)


def _refine(data: Regression, poles: np.ndarray, frequencies: np.ndarray, error: float) -> _Fit:
    """Levenberg–Marquardt on the poles. The ridge falls with the error."""
    ridge, damping = _ridge(error), 1e-3
    fit = _Fit(data, poles, frequencies, ridge)
    for _ in range(_ITERATIONS):
        matrix, gradient = fit.normal_equations()
        scale = np.diag(np.abs(matrix.diagonal()) + fit.error)
        while damping < 1e3:
            step = np.linalg.solve(matrix + damping * scale, gradient).reshape(poles.shape)
            # No rate or frequency changes by more than a factor of e, in any run.
            step /= np.abs(step @ data.terms.T).max(2, keepdims=True).clip(min=1)
            if (trial := _Fit(data, poles + step, frequencies, ridge)).objective < fit.objective:
                break
            damping *= 10
        else:
            break
        settled = trial.objective > _SETTLED * fit.objective
        fit, poles, damping = trial, poles + step, damping / 10
        if _ridge(fit.error) < ridge / 10:
            fit = _Fit(data, poles, frequencies, ridge := _ridge(fit.error))
        elif settled or fit.error < (EXACT / 10) ** 2:
            break
    return fit


def _candidates(data: Regression, fit: _Fit) -> list[tuple[float, float]]:
    """The rates and frequencies of the real pole and of the pair that best fit the residual."""
    samples, linear = len(data.y), data.degrees <= 1
    few = slice(max(linear.sum() * 4, _MOST_ROWS // 4 // samples))
    left = Regression(
        v=data.v[:, few],
        y=residual(fit.modes, data)[:, few],
        valid=data.valid[:, few],
        terms=data.terms[few][:, linear],
        degrees=data.degrees[linear],
        own_starts=data.own_starts,
    )

    def error(candidate: tuple[float, float]) -> float:
        poles = _pole(candidate[0], left.terms.shape[1])
        return _Fit(left, poles, np.array(candidate[1:]), _ridge(fit.error)).error

    count = int(np.log(samples) / np.log(_CANDIDATE_SPACING)) + 1
    pairs = [(_CANDIDATE_DAMPING * w, w) for w in np.geomspace(3 / samples, 3, count)]
    real = [(rate, 0.0) for rate in np.geomspace(0.1 / samples, 2, 12)]
    return [min(real, key=error), min(pairs, key=error)]


def _pole(rate: float, terms: int) -> np.ndarray:
    pole = np.zeros((1, POLE_COLUMNS, terms))
    pole[0, 0, 0] = np.log(rate)
    return pole


def identify(data: Regression, validation: Regression, most: int) -> Modes:
    """Add modes for as long as each lowers the error, on the runs `validation` too."""
    terms = data.terms.shape[1]
    fit = _Fit(data, np.zeros((0, POLE_COLUMNS, terms)), np.zeros(0), _LEAST_RIDGE**0.5)
    checked = mean_square(fit.modes, validation)
    while len(fit.modes.frequencies) < most and fit.error > EXACT**2:
        poles, frequencies = fit.modes.coefficients[:, :POLE_COLUMNS], fit.modes.frequencies
        real, pair = (
            _refine(
                data, np.vstack([poles, _pole(rate, terms)]), np.append(frequencies, w), fit.error
            )
            for rate, w in _candidates(data, fit)
        )
        # A pair has twice the coefficients, so it must gain twice as much.
        best = (
            pair if pair.error / fit.error < (real.error / fit.error) ** 2 * _WORTH_A_MODE else real
        )
        best = pair if best.error > _WORTH_A_MODE * fit.error else best
        found = mean_square(best.modes, validation)
        if best.error > _WORTH_A_MODE * fit.error or found > checked:
            break
        fit, checked = best, found
    return fit.modes
