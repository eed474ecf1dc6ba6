"""The choice of a model of the Jacobian, which carries what one window showed to the next."""

import numpy as np

from ..coupling.layout import Blocks
from .kernels import KernelModel
from .secants import SecantModel

Model = KernelModel | SecantModel

_FEW_PORTS = 8  # with more, a window has too few secants for all the kernels
_FEW_UNKNOWNS = 100  # whose dense inverse takes less time than a sweep of fast boxes


def new_model(x: Blocks) -> Model:
    """A model of the Jacobian that knows nothing yet, for iterates like `x`.

    It gets them flat, each channel followed by its peak, as `WindowIteration` lays them out.
    """
    positions, start = [], 0
    for channels, points, modules in (block.shape for block in x.values()):
        rows = start + np.arange(channels * (points * modules + 1)).reshape(channels, -1)
        positions.append(
            rows[:, :-1].reshape(channels, points, -1).swapaxes(1, 2).reshape(-1, points)
        )
        start += rows.size
    ports = np.concatenate(positions)
    few = len(ports) <= _FEW_PORTS and ports.size <= _FEW_UNKNOWNS
    return KernelModel(ports) if few else SecantModel(start)
