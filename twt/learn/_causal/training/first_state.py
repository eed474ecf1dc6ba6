"""The state in which a fitted model starts, for given first values of its outputs."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ...._base.arrays import nonzero
from ..data.dataset import Dataset
from ..first_state import FirstState
from ..model import CausalModel
from ..network import AbstractNetwork

_ALIKE = 1e-3  # of an output's spread: first values that scatter less are the same
_NOISE = 3  # standard deviations by which first values may scatter and still be the same
_TRAJECTORIES = 0.25  # their weight, where each start that is not needed for the fit has 1
_MEMORYLESS = 0.02  # an output follows its inputs at once if the state explains less of it
_DISTINCT = 1e-4  # relative: a difference of outputs that varies less has no state of its own
_MOST_ROWS = 50_000


def _with_one(*columns: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(columns[0]), 1)), *columns])


def _first_outputs(
    causes: Float[np.ndarray, "runs causes"], ys: Float[np.ndarray, "runs outputs"]
) -> tuple[Float[np.ndarray, "causes+1 outputs"], Float[np.ndarray, " outputs"]]:
    """Their mean or their affine fit, whichever better predicts a run that it has not seen.

    The second result is the error of that prediction.
    """
    features = _with_one(causes)
    tables, errors = np.zeros((2, features.shape[1], ys.shape[1])), []
    for table, used in zip(tables, (features[:, :1], features), strict=True):
        inverse = np.linalg.pinv(used)
        table[: used.shape[1]] = inverse @ ys
        # A run that alone decides a coefficient is not predicted at all.
        free = 1 - np.sum(used * inverse.T, 1, keepdims=True)
        left_out = (ys - features @ table) / np.maximum(free, _DISTINCT)
        errors.append(
            np.sqrt(np.mean(np.where(free > _DISTINCT, left_out, ys - ys.mean(0)) ** 2, 0))
        )
    return np.where(errors[1] < errors[0] / 2, tables[1], tables[0]), np.min(errors, 0)


def start_alike(data: Dataset) -> bool:
    """Whether the first outputs follow from the first inputs and the parameters, but for noise."""
    # Third differences of white noise have 20 times its variance, and a median of 0.67 deviations.
    rough = np.diff(data.ys, 3, axis=1)[data.valid[:, 3:]]
    noise = np.median(abs(rough), 0) / (0.67 * 20**0.5) if len(rough) else 0
    _, scatter = _first_outputs(np.hstack([data.us[:, 0], data.values]), data.ys[:, 0])
    return bool(np.all(scatter <= _NOISE * noise + _ALIKE * data.ys[data.valid].std(0)))


@eqx.filter_jit
def _trajectories(network: AbstractNetwork, z: Any, states: Any, us: Any) -> tuple[Array, Array]:
    return jax.vmap(network.trajectory)(z, states, us)


def first_state(
    model: CausalModel, data: Dataset, starts: Float[np.ndarray, "runs states"] | None
) -> FirstState:
    """Regress the state on the outputs, over the runs' own `starts` and along their trajectories.

    Without `starts` the runs began alike, and only a difference from that needs the regression.
    """
    scaling, network = model.scaling, model.network
    z, us = scaling.components(data.values), scaling.inputs(data.us)
    with jax.enable_x64(True):
        begun = np.zeros((len(data), network.states))
        begun[:, :-1] = 0 if starts is None else starts
        ys, states = map(np.asarray, _trajectories(network, z, begun, us))
    runs, samples = (each[:: -(-data.valid.sum() // _MOST_ROWS)] for each in data.valid.nonzero())
    spare = 0 if starts is None else max(0, len(data) - 1 - z.shape[1] - ys.shape[2])
    weights = np.repeat([_TRAJECTORIES / len(runs), spare / len(data)], [len(runs), len(data)])
    rows = np.append(runs, np.arange(len(data))), np.append(samples, np.zeros(len(data), int))
    root, constants = np.sqrt(weights / weights.sum())[:, None], _with_one(z[rows[0]])
    columns = root * np.hstack([states[rows], ys[rows], us[rows]])
    means = np.linalg.lstsq(root * constants, columns)[0]
    h, y, u = np.hsplit(
        columns - root * constants @ means, np.cumsum([*states.shape[2:], ys.shape[2]])
    )
    usual = None
    if starts is not None:
        first = (data.ys[:, 0] - scaling.y_centre) / scaling.y_scale
        usual = means[:, : h.shape[1]].T, _first_outputs(np.hstack([us[:, 0], z]), first)[0].T
    return FirstState(gain=_gain(h, y, u), usual=usual)


def _gain(h: np.ndarray, y: np.ndarray, u: np.ndarray) -> Float[np.ndarray, "states outputs"]:
    """For each output, the likeliest change of the state that raises it by 1 and no other."""
    features = np.hstack([h, u])
    sizes = nonzero(np.linalg.norm(features, axis=0))
    slopes = np.linalg.lstsq(features / sizes, y, _DISTINCT**2)[0] / sizes[:, None]
    remembered = h @ slopes[: h.shape[1]]  # the part of each output that the state decides
    remembered *= np.sum(remembered**2, 0) > _MEMORYLESS**2 * np.sum(y**2, 0)
    return h.T @ remembered @ np.linalg.pinv(remembered.T @ remembered, _DISTINCT**2)
