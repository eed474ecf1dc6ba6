"""The best linear model of all outputs, from which each network of the causal form starts."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ...._base.arrays import nonzero
from ..data.dataset import Dataset
from ..data.parts import LONGEST
from ..filters import POLE_COLUMNS, FilterBank, monomials
from ..model import Scaling
from .modes import MOST_MODES, Modes, Regression, identify, mean_square, states

_WIDE = 3  # the ratio of its ends above which a positive parameter is taken by its logarithm
_MOST_COMPONENTS = 24
INDEPENDENT = 1e-6  # of the largest singular value
HIGHEST_DEGREE, _RUNS_PER_TERM, _MOST_TERMS = 3, 4, 72  # the last, times the channels


def _scaling(data: Dataset) -> Scaling:
    us, ys, low = data.us[data.valid], data.ys[data.valid], data.values.min(0)
    is_state = np.array([name.startswith("x0") for name in data.names], bool)
    logarithmic = ~is_state & (low > 0) & (data.values.max(0) > _WIDE * low)
    values = np.where(logarithmic, np.log(np.where(logarithmic, data.values, 1)), data.values)
    gain = (np.ptp(values, axis=0) > 0) / nonzero(values.std(0))
    _, singular, axes = np.linalg.svd((values - values.mean(0)) * gain, full_matrices=False)
    kept = (singular > INDEPENDENT * singular.max(initial=0)).nonzero()[0][:_MOST_COMPONENTS]

    def spread(samples: np.ndarray) -> np.ndarray:
        return np.where(np.ptp(samples, axis=0) > 0, samples.std(0), nonzero(abs(samples[0])))

    return Scaling(
        u_centre=us.mean(0),
        u_scale=spread(us),
        y_centre=ys.mean(0),
        y_scale=spread(ys),
        is_logarithmic=logarithmic.astype(float),
        centre=values.mean(0),
        projection=gain[:, None] * axes[kept].T * math.sqrt(len(values)) / singular[kept],
    )


def _degree(data: Dataset, components: int, highest: int) -> int:
    distinct = len(np.unique(data.values, axis=0)) if components else 1
    most = min(distinct / _RUNS_PER_TERM, _MOST_TERMS / (data.us.shape[2] + 1))
    return max(n for n in range(1, highest + 1) if n == 1 or math.comb(components + n, n) <= most)


def _regressions(
    data: Dataset, scaling: Scaling, degree: int, own_starts: bool
) -> list[Regression]:
    """One for each output."""
    z, first = scaling.components(data.values), slice(LONGEST)
    v = np.pad(scaling.inputs(data.us[:, first]), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    shared = {
        "v": np.ascontiguousarray(v.swapaxes(0, 1)),
        "valid": data.valid[:, first].T.astype(float),
        "terms": monomials(z, degree),
        "degrees": np.log2(monomials(np.full(z.shape[1], 2.0), degree)),
    }
    ys = (data.ys[:, first] - scaling.y_centre) / scaling.y_scale
    return [Regression(y=y, own_starts=own_starts, **shared) for y in ys.T]


def relaxing(rates: np.ndarray, mixes: np.ndarray, terms: int) -> np.ndarray:
    """The coefficients of filters that average `mixes @ v`, `(modes, channels)`."""
    coefficients = np.zeros((len(rates), FilterBank.columns(mixes.shape[1]), terms))
    coefficients[:, 0, 0] = np.log(rates)
    coefficients[:, POLE_COLUMNS : POLE_COLUMNS + mixes.shape[1], 0] = (
        -np.expm1(-rates)[:, None] * mixes
    )
    return coefficients


class LinearModel:
    """With `own_starts`, each run's first state is unknown, and `validation` continues the runs."""

    def __init__(
        self,
        data: Dataset,
        validation: Dataset,
        highest_degree: int = HIGHEST_DEGREE,
        own_starts: bool = False,
        most_modes: int = MOST_MODES,  # for each output
    ) -> None:
        self.scaling = _scaling(data)
        self._degree = _degree(data, self.scaling.projection.shape[1], highest_degree)
        regressions, checks = (
            _regressions(each, self.scaling, self._degree, own_starts)
            for each in (data, validation)
        )
        self.found = [identify(*pair, most_modes) for pair in zip(regressions, checks, strict=True)]
        self.data = regressions[0]
        self._level = np.sqrt(list(map(mean_square, self.found, regressions)))

    def with_filters(
        self, spare: np.ndarray
    ) -> tuple[dict[str, Any], Float[np.ndarray, "samples runs states"]]:
        """The fields of a network that also has the `spare` filters, and its states on the runs."""
        found, counts = self.found, [*(len(m.frequencies) for m in self.found), len(spare)]
        coefficients = np.vstack([*(modes.coefficients for modes in found), spare])
        frequencies = np.hstack([*(modes.frequencies for modes in found), np.zeros(len(spare))])
        starts = np.hstack(
            [*(m.starts for m in found), np.zeros((len(found[0].starts), len(spare)))]
        )
        order, pairs = (
            np.argsort(frequencies == 0, kind="stable"),
            int(np.count_nonzero(frequencies)),
        )
        bank = Modes(coefficients[order], frequencies[order], found[0].direct, starts[:, order])
        owners = np.repeat(np.arange(len(counts)), counts)[order]
        fields = {
            "filters": FilterBank(bank.coefficients, bank.frequencies, pairs),
            "readout": np.equal.outer(owners, np.arange(len(found))).astype(float),
            "direct": np.stack([modes.direct for modes in found], 1),
            "level": self._level,
            "degree": self._degree,
        }
        h = states(bank, self.data.v, self.data.terms)
        return fields, np.concatenate([np.real(h), np.imag(h)[..., :pairs]], 2)

    def sizes(self, filters: FilterBank) -> dict[str, int]:
        """Those of a `CausalLayout` that every network has."""
        values, components = self.scaling.projection.shape
        return {
            "inputs": len(self.scaling.u_centre),
            "outputs": len(self.found),
            "values": values,
            "components": components,
            "degree": self._degree,
            "modes": len(filters.frequencies),
            "pairs": filters.pairs,
        }
