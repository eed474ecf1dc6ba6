"""The paper's claims, each judged on an experiment's data by a stated rule."""

from ..experiments.measures import Data
from . import convergence, derivatives, trajectories
from .rules import Claim

_JUDGES = {
    "validation": trajectories.validation,
    "held-out": trajectories.held_out,
    "sweep": trajectories.sweep,
    "depth": convergence.depth,
    "contraction": convergence.contraction,
    "regularisation": convergence.regularisation,
    "gradients": derivatives.gradients,
    "inverse": derivatives.inverse,
    "neurons": trajectories.neurons,
}


def judge(name: str, data: Data) -> list[Claim]:
    return list(_JUDGES[name](data))
