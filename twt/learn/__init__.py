"""Learned operators: data, training and weights files."""

from ._causal.data.recordings import Runs
from ._coverage import Coverage
from ._examples import examples
from ._fit import fit
from ._load import load
from ._recipe import Recipe
from ._surrogate import Surrogate
from ._train import train

__all__ = ["Coverage", "Recipe", "Runs", "Surrogate", "examples", "fit", "load", "train"]
