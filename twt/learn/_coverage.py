"""What a learned operator was trained on."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._base.printable import printable
from .._base.trees import path_name

Spans = dict[str, tuple[float, float]]  # the least and the greatest value, by name


class Excursion(NamedTuple):
    """How one quantity compares with its training range.

    `excess` is the distance outside that range as a fraction of its width, and 0 inside. A
    quantity that never varied in training is measured against its own size, or against 1 if zero.
    """

    name: str
    trained: tuple[float, float]
    seen: tuple[float, float]
    excess: float


@dataclasses.dataclass(frozen=True)
class Coverage:
    """The smallest and largest value of each argument of an operator, as `(name, low, high)`.

    It is a box: a value outside was never trained on, but a combination of values inside may be
    new all the same.

    Attributes:
        ranges: The triples. `Coverage.of` makes them from training examples.
    """

    ranges: tuple[tuple[str, float, float], ...]

    @classmethod
    def of(
        cls, x0: ArrayLike, us: ArrayLike, params: PyTree, starts: ArrayLike | None = None
    ) -> "Coverage":
        """The coverage of training examples, each of which is one module over one window.

        Args:
            x0: Initial states, `(examples, states)`.
            us: Inputs as samples, `(examples, points, inputs)`.
            params: Parameters, with a leading axis of examples on every array.
            starts: Start times, `(examples,)`, if the operator depends on them.
        """
        spans = _spans(x0, us, params, starts)
        for name, span in spans.items():
            if not np.isfinite(span).all():
                raise ValueError(
                    f"The examples of {printable(name)} hold NaN or infinity. Discard those."
                )
        return cls(tuple((name, *span) for name, span in spans.items()))

    def excursions(
        self, x0: ArrayLike, us: ArrayLike, params: PyTree, starts: ArrayLike | None = None
    ) -> list[Excursion]:
        """Compare examples, shaped as for `of`, with each quantity that this coverage holds."""
        seen = _spans(x0, us, params, starts)
        arguments = {name for name, _, _ in self.ranges if not name.startswith("y[")}
        if unmatched := (seen.keys() ^ arguments) - {"t"}:
            raise ValueError(
                f"These examples and the training data differ in {sorted(unmatched)}: the "
                "operator was trained for another kind of module."
            )
        return excursions(self, seen)


def excursions(coverage: Coverage, seen: Spans) -> list[Excursion]:
    """For each quantity that both hold."""
    trained = {name: (low, high) for name, low, high in coverage.ranges}
    return [
        Excursion(name=name, trained=span, seen=seen[name], excess=_excess(span, seen[name]))
        for name, span in trained.items()
        if name in seen
    ]


def spans_of_runs(values: dict[str, Any], us: np.ndarray, ys: np.ndarray) -> Spans:
    """With the outputs, which show an input that stays in range but acts for too long."""
    outputs = {f"y[{n}]": ys[..., n] for n in range(ys.shape[2])}
    return _extremes(values | _inputs(us) | outputs)


def _inputs(us: np.ndarray) -> dict[str, np.ndarray]:
    found = {}
    for n in range(us.shape[2]):
        found[f"u[{n}]"], found[f"u[{n}] per step"] = us[..., n], np.diff(us[..., n])
    return found


def _extremes(values: dict[str, Any]) -> Spans:
    return {name: (float(value.min()), float(value.max())) for name, value in values.items()}


def union(first: Coverage, second: Coverage) -> Coverage:
    pairs = zip(first.ranges, second.ranges, strict=True)
    return Coverage(tuple((a[0], min(a[1], b[1]), max(a[2], b[2])) for a, b in pairs))


def _excess(trained: tuple[float, float], seen: tuple[float, float]) -> float:
    low, high = trained
    if not np.isfinite(seen).all():
        return np.inf
    # Training data are float32, so that a constant 0.1 is not quite the 0.1 of a float64 solve.
    slack = float(np.finfo(np.float32).eps) * max(abs(low), abs(high))
    distance = max(low - seen[0], seen[1] - high)
    return distance / (high - low or abs(high) or 1) if distance > slack else 0.0


def _spans(x0: ArrayLike, us: ArrayLike, params: PyTree, starts: ArrayLike | None) -> Spans:
    x0, us = np.asarray(x0), np.asarray(us)
    if x0.ndim != 2 or us.ndim != 3 or not 0 < len(x0) == len(us) or us.shape[1] < 2:
        raise ValueError(
            "`x0` and `us` must have shapes (examples, states) and (examples, points, inputs), "
            f"with at least one example and two points, got {x0.shape} and {us.shape}."
        )
    values = {f"x0[{i}]": column for i, column in enumerate(x0.T)} | _inputs(us)
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(params, eqx.is_array_like)):
        name, leaf = f"params.{path_name(path)}" if path else "params", np.asarray(leaf)
        if leaf.shape[:1] != (len(x0),):
            raise ValueError(
                f"`{printable(name)}` must have a leading axis of {len(x0)} examples, got shape "
                f"{leaf.shape}."
            )
        for index in np.ndindex(leaf.shape[1:]):
            values[name + (str(list(index)) if index else "")] = leaf[:, *index]
    if starts is not None:
        values["t"] = np.asarray(starts)
    return _extremes(values)


def coverage_from_json(ranges: list[Any]) -> Coverage:
    return Coverage(tuple((str(name), float(low), float(high)) for name, low, high in ranges))
