"""The causal model before its training: the best linear model, and a network that adds nothing."""

import math

import jax
import numpy as np

from ...._base.arrays import nonzero
from ..._recipe import Recipe
from ..data.dataset import Dataset
from ..filters import POLE_COLUMNS, FilterBank, monomials
from ..model import CausalLayout, CausalModel, CausalNetwork, Layers, Scaling, shapes_of
from .modes import Modes, Regression, identify, mean_square, states

_WIDE = 3  # the ratio of its ends above which a positive parameter is taken by its logarithm
_MOST_COMPONENTS = 24
_INDEPENDENT = 1e-6  # of the largest singular value
_HIGHEST_DEGREE, _RUNS_PER_TERM, _MOST_TERMS = 3, 4, 72  # the last, times the channels
_LONGEST = 4000  # samples of each run that the modes are identified on
_SPARE_RATES, _SPARE_MIXES = 6, 3  # filters beside the modes, for the network to read
_DRIVES, _INNER_RATES, _MOST_INNER_PAIRS = 8, 8, 8


def _scaling(data: Dataset) -> Scaling:
    us, ys, low = data.us[data.valid], data.ys[data.valid], data.values.min(0)
    is_state = np.array([name.startswith("x0") for name in data.names], bool)
    logarithmic = ~is_state & (low > 0) & (data.values.max(0) > _WIDE * low)
    values = np.where(logarithmic, np.log(np.where(logarithmic, data.values, 1)), data.values)
    gain = (np.ptp(values, axis=0) > 0) / nonzero(values.std(0))
    _, singular, axes = np.linalg.svd((values - values.mean(0)) * gain, full_matrices=False)
    kept = (singular > _INDEPENDENT * singular.max(initial=0)).nonzero()[0][:_MOST_COMPONENTS]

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


def _regressions(data: Dataset, scaling: Scaling, degree: int) -> list[Regression]:
    """One for each output."""
    z, first = scaling.components(data.values), slice(_LONGEST)
    v = np.pad(scaling.inputs(data.us[:, first]), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    shared = {
        "v": np.ascontiguousarray(v.swapaxes(0, 1)),
        "valid": data.valid[:, first].T.astype(float),
        "terms": monomials(z, degree),
        "degrees": np.log2(monomials(np.full(z.shape[1], 2.0), degree)),
    }
    ys = (data.ys[:, first] - scaling.y_centre) / scaling.y_scale
    return [Regression(y=y, **shared) for y in ys.T]


def _relaxing(rates: np.ndarray, mixes: np.ndarray, terms: int) -> np.ndarray:
    """The coefficients of filters that average `mixes @ v`, `(modes, channels)`."""
    coefficients = np.zeros((len(rates), FilterBank.columns(mixes.shape[1]), terms))
    coefficients[:, 0, 0] = np.log(rates)
    coefficients[:, POLE_COLUMNS : POLE_COLUMNS + mixes.shape[1], 0] = (
        -np.expm1(-rates)[:, None] * mixes
    )
    return coefficients


def _spare_filters(data: Regression, scaling: Scaling, rng: np.random.Generator) -> np.ndarray:
    samples, _, channels = data.v.shape
    mixes = np.eye(channels)[:-1]
    if len(mixes) > _SPARE_MIXES:
        mixes = rng.normal(size=(_SPARE_MIXES, channels - 1)) @ mixes / math.sqrt(channels)
    rates = np.geomspace(min(1, 2 / samples), 1, _SPARE_RATES).repeat(len(mixes))
    mixes = np.tile(mixes, (_SPARE_RATES, 1))
    coefficients = _relaxing(rates, mixes, data.terms.shape[1])
    # A module mostly starts at rest, so each filter starts from an input of zero if that is near.
    rest = scaling.inputs(np.zeros(channels - 1))
    coefficients[:, POLE_COLUMNS + 3 * channels - 1, 0] = mixes[:, :-1] @ (rest * (abs(rest) < 4))
    return coefficients


def _inner_filters(outer: FilterBank, samples: int, rng: np.random.Generator) -> FilterBank:
    """With the module's own resonances, through which a nonlinear force passes too."""
    pairs, terms = min(outer.pairs, _MOST_INNER_PAIRS), outer.coefficients.shape[2]
    resonant = np.maximum(np.exp(outer.coefficients[:pairs, 0, 0]), 1 / samples)
    rates = np.append(resonant, np.geomspace(1 / samples, 1, _INNER_RATES))
    mixes = np.pad(rng.normal(size=(len(rates), _DRIVES)) / math.sqrt(_DRIVES), ((0, 0), (0, 1)))
    coefficients = _relaxing(rates, mixes, terms)
    coefficients[:pairs, :POLE_COLUMNS] = outer.coefficients[:pairs, :POLE_COLUMNS]
    frequencies = np.append(outer.frequencies[:pairs], np.zeros(_INNER_RATES))
    return FilterBank(coefficients=coefficients, frequencies=frequencies, pairs=pairs)


def _layers(shapes: Layers, rng: np.random.Generator) -> Layers:
    def draw(like: jax.ShapeDtypeStruct) -> np.ndarray:
        return rng.normal(size=like.shape) / math.sqrt(like.shape[0]) * (like is not shapes.last)

    return jax.tree.map(draw, shapes)


def initial_causal_model(
    data: Dataset, validation: Dataset, recipe: Recipe, highest_degree: int = _HIGHEST_DEGREE
) -> CausalModel:
    rng, scaling = np.random.default_rng(recipe.seed), _scaling(data)
    degree = _degree(data, scaling.projection.shape[1], highest_degree)
    regressions, checks = (_regressions(each, scaling, degree) for each in (data, validation))
    found, first = list(map(identify, regressions, checks)), regressions[0]

    spare = _spare_filters(first, scaling, rng)
    coefficients = np.vstack([*(modes.coefficients for modes in found), spare])
    frequencies = np.hstack([*(modes.frequencies for modes in found), np.zeros(len(spare))])
    owners = np.repeat(
        np.arange(len(found) + 1), [*(len(m.frequencies) for m in found), len(spare)]
    )
    order, pairs = np.argsort(frequencies == 0, kind="stable"), int(np.count_nonzero(frequencies))
    filters = FilterBank(
        coefficients=coefficients[order], frequencies=frequencies[order], pairs=pairs
    )
    inner = _inner_filters(filters, data.us.shape[1], rng)

    bank = Modes(
        coefficients=coefficients[order], frequencies=frequencies[order], direct=found[0].direct
    )
    h, components = states(bank, first.v, first.terms), scaling.projection.shape[1]
    features = np.concatenate([first.v[..., :-1], np.real(h), np.imag(h)[..., :pairs]], 2)[
        first.valid > 0
    ]
    layout = CausalLayout(
        inputs=data.us.shape[2],
        outputs=len(found),
        values=len(data.names),
        components=components,
        degree=degree,
        modes=len(order),
        pairs=pairs,
        drives=_DRIVES,
        inner_modes=len(inner.frequencies),
        inner_pairs=inner.pairs,
        width=max(2, recipe.width // 2),
        depth=max(1, recipe.blocks - 1),
    )
    spread = features.std(0)
    network = CausalNetwork(
        filters=filters,
        inner_filters=inner,
        layers=_layers(shapes_of(layout).network.layers, rng),
        readout=np.equal.outer(owners[order], np.arange(len(found))).astype(float),
        direct=np.stack([modes.direct for modes in found], 1),
        feature_centre=np.append(features.mean(0), np.zeros(components)),
        feature_gain=np.append((spread > _INDEPENDENT) / nonzero(spread), np.ones(components)),
        level=np.sqrt(list(map(mean_square, found, regressions))),
        degree=degree,
    )
    return CausalModel(scaling=scaling, network=network, layout=layout)
