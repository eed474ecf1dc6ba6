"""What a black box is run on: values around those of the given modules, and disturbed inputs."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ...._base.suggestion import suggestion
from ...._cosim.running.boxes import Boxes
from ..._recipe import Recipe
from .values import Values, with_numbers

_MARGIN = 0.15  # of the spread of a value over the modules
_MARGIN_OF_CONSTANT = 0.05  # of a value that all share; a simulator may not survive more
_MOST_FREE_STATES = 4  # more are a field, whose entries cannot be drawn independently
_GAINS = (0.6, 1.3)  # on an input's variation
_SIZES = (0.15, 3.0)  # of a disturbance, times the recipe's `perturbation`
_SHORTEST = 1.5  # steps between the knots of a disturbance


class Design:
    """Draws the arguments of runs.

    Attributes:
        names: Of the numbers in a module's `x0` and `params`.
        bounds: The least and the greatest value that is drawn of each.
    """

    def __init__(self, member: Boxes, values: Values, recipe: Recipe) -> None:
        self._member, self._perturbation = member, recipe.perturbation
        self.names = list(values.numbers)
        self._given = np.array(list(values.numbers.values()), float).reshape(-1, len(member.x0)).T
        is_free = [
            column.dtype.kind == "f" and bool(re.match(r"params|x0\[\d+\]$", name))
            for name, column in values.numbers.items()
        ]
        low, high = self._given.min(0), self._given.max(0)
        margin = np.where(high > low, _MARGIN * (high - low), _MARGIN_OF_CONSTANT * abs(low))
        self._is_free, self._is_stated = np.array(is_free, bool), np.zeros(len(low), bool)
        self.bounds = np.array([low - margin * is_free, high + margin * is_free])
        is_state = np.array([name.startswith("x0") for name in self.names], bool)
        # No parameter changes sign.
        self.bounds[0] = np.where(
            ~is_state & (low >= 0), self.bounds[0].clip(min=low / 2), self.bounds[0]
        )
        self.bounds[1] = np.where(
            ~is_state & (high <= 0), self.bounds[1].clip(max=high / 2), self.bounds[1]
        )
        self._is_field = is_state & self._is_free & (is_state.sum() > _MOST_FREE_STATES)
        self._factor, self._stated_inputs = (1.0, 1.0), {}
        self._state(recipe.ranges)

    def _state(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        member = self._member
        ports = {f"u[{n}]": n for n in range(len(member.inputs))}
        ports |= {
            f"{prefix}{name}": n
            for n, name in enumerate(member.inputs)
            for prefix in ("", f"{member.key}.")
        }
        for spelling, ends in ranges.items():
            # As for a `Dynamics`, a name may hold the module type and a colon for the modules.
            name = re.sub(r"\[\s*:\s*(,\s*|\])", lambda m: "[" * (m[1] != "]"), spelling)
            names = name, re.sub(rf"^(x0|params)\.{re.escape(member.key)}\b", r"\1", name)
            matches = [
                [n == each or n.startswith(each + "[") for n in self.names] for each in names
            ]
            if chosen := next(filter(any, matches), None):
                self.bounds[:, chosen], self._is_stated[chosen] = np.array(ends)[:, None], True
            elif spelling in ports:
                self._stated_inputs[ports[spelling]] = ends
            elif spelling == "coupling":
                self._factor = ends
            else:
                known = [*self.names, *member.inputs, "coupling"]
                raise ValueError(
                    f"`ranges` names {spelling!r}, which this module lacks. "
                    f"{suggestion(spelling, known)}"
                )

    def values(self, module: int, rng: np.random.Generator) -> Float[np.ndarray, " values"]:
        """A third are the module's own, a third are anywhere in the bounds, the rest between."""
        own, drawn = self._given[module], rng.uniform(*self.bounds)
        other = self._given[rng.integers(len(self._given))]
        mixed = other + rng.uniform(-_MARGIN, 1) * (own - other)
        drawn = np.where(self._is_field & ~self._is_stated, mixed, drawn)
        share = np.where(self._is_stated, 1, self._is_free * np.clip(rng.uniform(-1, 2), 0, 1))
        return own + share * (drawn - own)

    def modules(self, modules: list[int], values: list[np.ndarray]) -> Boxes:
        """Copies of those modules, with the given numbers."""
        member = self._member
        numbers = [dict(zip(self.names, row.tolist(), strict=True)) for row in values]
        x0, params = (
            [with_numbers(root, given[m], each) for m, each in zip(modules, numbers, strict=True)]
            for root, given in (("x0", member.x0), ("params", member.params))
        )
        return Boxes(member.key, member.box, x0, params, member.grid)

    def inputs(
        self,
        typical: Float[np.ndarray, "modules samples inputs"],
        module: int,
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "samples inputs"]:
        """That module's typical inputs, disturbed so that the network learns their derivative."""
        us, size = typical[module].copy(), self._perturbation * _log_uniform(rng, *_SIZES)
        for n, name in enumerate(self._member.inputs):
            u, everyone = us[:, n], typical[..., n]
            if n in self._stated_inputs and rng.random() < 0.5:
                low, high = self._stated_inputs[n]
                u[:] = (low + high) / 2 + (high - low) / 2 * (_disturbance(len(u), rng) / 1.5).clip(
                    -1, 1
                )
                u[:] = u.round() if name in self._member.held else u
            elif name not in self._member.held:
                mean, spread = everyone.mean(), everyone.std()
                u[:] = (
                    mean
                    + rng.uniform(*_GAINS) * (u - mean)
                    + size * spread * _disturbance(len(u), rng)
                )
                if everyone.min() >= 0:  # it may be a flow or a concentration
                    u[:] = u.clip(min=everyone.min() / 2)
                u *= rng.uniform(*self._factor)
        return us


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _disturbance(samples: int, rng: np.random.Generator) -> np.ndarray:
    """Two random curves of different time scales, smooth or in steps, with a variance near 1."""
    from scipy.interpolate import PchipInterpolator  # slow to import, seldom needed

    total: Any = 0.0
    for weight in (0.9, 0.4):
        spacing = _log_uniform(rng, _SHORTEST, max(samples, _SHORTEST))
        knots = spacing * (np.arange(-1, samples / spacing + 2) + rng.random())
        heights, times = rng.uniform(-1, 1, len(knots)) * 3**0.5, np.arange(samples)
        if rng.random() < 0.3:
            total = total + weight * heights[np.searchsorted(knots, times)]
        else:
            total = total + weight * PchipInterpolator(knots, heights)(times)
    return total
