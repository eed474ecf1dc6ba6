"""Whether recordings can tell the effect of each input and parameter."""

import warnings
from collections.abc import Sequence

import numpy as np

from ...._base.printable import printable
from .dataset import Dataset

_DEPENDENT = 0.02  # what a scaled quantity has beyond a mix of the others: about a sensor's noise
_FAINT = 0.05  # of its mean: an input that scatters less, with no memory, is a noisy constant
_MEMORYLESS = 0.2  # the correlation of neighbouring samples


def check_identifiable(data: Dataset, inputs: Sequence[str]) -> None:
    """Raise where the effect of an input is unknown, and warn where less is at stake."""
    samples = data.us[data.valid]
    for name, u, flat in zip(inputs, data.us.T, samples.T, strict=True):
        if not np.ptp(flat):
            raise ValueError(
                f"The input {name!r} never moves from {flat[0]:g}, so the recordings cannot "
                "identify its effect. Record runs in which it varies, or leave it out."
            )
        steps = np.diff(u, axis=0)[data.valid.T[1:]]
        if (
            flat.std() < _FAINT * abs(flat.mean())
            and steps.var() / 2 > (1 - _MEMORYLESS) * flat.var()
        ):
            _warn(
                f"The input {name!r} never moves from {flat.mean():.4g} but for noise",
                "Record runs in which it varies, or leave it out.",
            )
        elif not steps.any():
            _warn(
                f"The input {name!r} never moves within a run", "Record runs in which it changes."
            )
    if together := _dependent(samples, inputs):
        raise ValueError(
            f"The inputs {together} always move together, so the recordings cannot identify the "
            "effect of each. Record runs in which they vary apart, or leave one out."
        )
    params = [n for n, name in enumerate(data.names) if name.startswith("params")]
    varying = [n for n in params if np.ptp(data.values[:, n])]
    for n in sorted(set(params) - set(varying)):
        _warn(
            f"`{printable(data.names[n])}` is {data.values[0, n]:g} in every run",
            "The surrogate will ignore it.",
        )
    if together := _dependent(data.values[:, varying], [data.names[n] for n in varying]):
        _warn(f"The parameters {together} always move together", "Record other combinations.")


def _warn(finding: str, advice: str) -> None:
    warnings.warn(
        f"{finding}, so the recordings cannot identify its effect. {advice}", stacklevel=4
    )


def _dependent(columns: np.ndarray, names: Sequence[str]) -> str:
    """The names of columns of which one is a mix of the others."""
    if len(names) < 2:
        return ""
    variances, mixes = np.linalg.eigh(np.corrcoef(columns.T))
    if variances[0] > _DEPENDENT**2:
        return ""
    return " and ".join(
        repr(n) for n, share in zip(names, mixes[:, 0], strict=True) if abs(share) > 0.1
    )
