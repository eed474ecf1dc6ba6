"""Learned operators: data, training and weights files."""

from ._data.coverage import Coverage
from ._data.recordings import Runs
from ._load import load
from ._recipe import Recipe
from ._surrogate import Surrogate
from ._training.fit import fit
from ._training.train import train

__all__ = ["Coverage", "Recipe", "Runs", "Surrogate", "fit", "load", "train"]
