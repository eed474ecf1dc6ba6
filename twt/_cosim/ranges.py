"""Keeping iterates within the ranges that inputs declare, without changing the answer."""

import warnings
from collections.abc import Mapping

import numpy as np

from .running.members import Member


class InputRanges:
    """An input is clipped to its range until the converged solution itself leaves that.

    Attributes:
        left: A sentence on each input whose range it has left.
    """

    def __init__(self, members: Mapping[str, Member], rtol: float) -> None:
        self._members, self._rtol = members, rtol
        self._ends = {
            key: np.array([each.bounds.get(name, (-np.inf, np.inf)) for name in each.inputs]).T
            for key, each in members.items()
            if each.bounds
        }
        self.left: list[str] = []

    def clipped(self, key: str, us: np.ndarray) -> np.ndarray:
        return us.clip(*self._ends[key]) if key in self._ends else us

    def release(self, key: str, us: np.ndarray) -> bool:
        """Stop clipping the inputs that the converged `us` has outside. Returns whether any."""
        if key not in self._ends:
            return False
        outside = abs(us - self.clipped(key, us)) > self._rtol * abs(us).max((0, 1))
        member, ends = self._members[key], self._ends[key]
        for n in np.flatnonzero(outside.any((0, 1))):
            self.left.append(
                f"The converged solution takes the input {member.inputs[n]!r} of module "
                f"{member.name(int(outside[..., n].any(1).argmax()))} outside the range that it "
                f"declares, from min = {ends[0, n]:g} to max = {ends[1, n]:g}."
            )
            warnings.warn(f"{self.left[-1]} The module may not be valid there.", stacklevel=2)
            ends[:, n] = -np.inf, np.inf
        return bool(outside.any())
