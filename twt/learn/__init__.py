"""Learned operators: data, training and weights files."""

from ._coverage import Coverage
from ._recipe import Recipe
from ._surrogate import Surrogate
from ._train import train
from ._weights import load

__all__ = ["Coverage", "Recipe", "Surrogate", "load", "train"]
