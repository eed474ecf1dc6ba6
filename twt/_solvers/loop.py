from .._core.solvers.base import AbstractSolver, Proposal

__all__ = ["AbstractSolver", "Proposal"]
