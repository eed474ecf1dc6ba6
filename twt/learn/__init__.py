"""Learned operators: data, training and weights files."""

from ._data.coverage import Coverage
from ._recipe import Recipe
from ._surrogate import Surrogate, load
from ._training.train import train

__all__ = ["Coverage", "Recipe", "Surrogate", "load", "train"]
