"""What a causal surrogate knows of the module that it stands for."""

from typing import NamedTuple

from ..._model.grid import Grid


class Interface(NamedTuple):
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    convention: str
    grid: Grid  # of the longest run
    names: tuple[str, ...]  # of the numbers in `x0` and `params`, in the model's order
    texts: tuple[tuple[str, str], ...]  # the strings in them, by name
    is_recorded: bool  # so that a module may have values of which the surrogate knows nothing
