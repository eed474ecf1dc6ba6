"""The names of a module's inputs and outputs, and what a system knows of boxes and wiring."""

import abc
import contextlib
import itertools
import math
import numbers
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx

from .._base.arguments import check_count
from .grid import Grid


class Unit(NamedTuple):
    """A value `v` in this unit is `factor * v + offset` in SI base units."""

    name: str
    dimension: tuple[int, ...] | None  # the base units' exponents, if they are declared
    factor: float
    offset: float


class AbstractBox:
    """A module whose state and parameters are Python objects, which JAX never sees."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    feedthrough: bool
    resumable: bool

    def _unit(self, port: str) -> Unit | None:
        return None

    def _time_unit(self) -> Unit | None:
        return None

    def _start_values(self, params: Any) -> Mapping[str, float]:
        """The value of each input that may be left without a source."""
        return {}

    def _discrete_inputs(self) -> Collection[str]:
        """The inputs that are held over a step, whatever the convention."""
        return ()

    def _check_params(self, params: Any, module: str) -> None:
        """Raise if the module that messages call `module` cannot take `params`."""

    def _session(self) -> contextlib.AbstractContextManager[Any]:
        """Surrounds a solve. Leaving the outermost one frees processes and temporary files."""
        return contextlib.nullcontext()


class AbstractWiring(eqx.Module):
    """A coupling whose signals may not cover every grid."""

    @abc.abstractmethod
    def check_grid(self, grid: Grid) -> None: ...

    @abc.abstractmethod
    def aligned(self, grid: Grid) -> "AbstractWiring":
        """A copy in which each jump that is very near a sample is on it."""


def check_time_units(modules: Mapping[str, Any]) -> None:
    """All modules share one grid, so those that declare a unit for it must agree."""
    units = {key: m._time_unit() for key, m in modules.items() if isinstance(m, AbstractBox)}
    declared = [(key, unit) for key, unit in units.items() if unit is not None]
    for (first, one), (second, other) in itertools.pairwise(declared):
        alike = one.dimension is not None and one.dimension == other.dimension
        if one.name != other.name and not (alike and math.isclose(one.factor, other.factor)):
            raise ValueError(
                f"The independent variable of module {first!r} is in {one.name!r}, and that of "
                f"{second!r} is in {other.name!r}. All modules share one grid, so export them with "
                "the same unit of time."
            )


def port_names(ports: Any, argument: str) -> tuple[str, ...]:
    """The names in `ports`, which is the `"inputs"` or the `"outputs"` argument of a module."""
    fewest, letter = (0, "u") if argument == "inputs" else (1, "y")
    if isinstance(ports, numbers.Number):
        return tuple(f"{letter}[{n}]" for n in range(check_count(ports, argument, fewest)))
    ordered = isinstance(ports, Iterable) and not isinstance(ports, str | set | frozenset)
    names = tuple(ports) if ordered else (None,)
    if len(names) < fewest or not all(isinstance(name, str) and name for name in names):
        raise ValueError(
            f"`{argument}` must be a count or a list of names, such as ['force'], got "
            f"{ports!r:.80}."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"`{argument}` names {repeated[0]!r} twice. Give each port its own name.")
    return tuple(map(str, names))
