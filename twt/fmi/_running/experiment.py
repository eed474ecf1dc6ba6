"""How an FMU is run in one solve."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._archive.description import Description
from .settings import Settings, read_params


class Pace(NamedTuple):
    """The whole steps of an FMU that takes no others."""

    step: float
    one_per_call: bool = True
    shift: float = 0.0  # of each time, so that the FMU's round-off cannot add or drop a step
    per_hold: int = 1  # steps that are treated as one, for a coarser exchange


class Experiment(NamedTuple):
    stop: float | None
    pace: Pace | None
    rolls_back: bool
    trails: bool  # whether a run without rollback returns its inputs so far as a state
    forks: bool
    advice: str = ""  # on the length of its steps, for when one fails


class Prepared(dict[str, Any]):
    """`params` with the experiment. As a dict, it passes through a user's wrapper of `run`."""

    def __init__(self, params: Mapping[str, Any] | None, experiment: Experiment) -> None:
        super().__init__(params or {})
        self.experiment = experiment
        self._read: tuple[dict[str, Any], Settings] | None = None

    def settings(self, description: Description) -> Settings:
        """Read once, unless a wrapper changes a value. Arrays are read each time."""
        is_plain = all(isinstance(value, float | int | str) for value in self.values())
        if self._read is None or not is_plain or self._read[0] != self:
            self._read = dict(self), read_params(description, self)
        return self._read[1]
