"""How far one output has moved, in `verify`'s measure."""

from typing import NamedTuple

import numpy as np

from ..context import CheckContext
from ..limits import ROUND_OFF
from ..norms import percent, ratio
from .summary import Summary, block_changes

_MODULES, _SAMPLES = 3, 500  # that are plotted


class Change(NamedTuple):
    name: str
    size: float  # relative
    scale: str  # what it is relative to
    modules: np.ndarray  # the farthest off first
    block: int  # in which that one is farthest off
    now: Summary
    before: Summary
    ts: np.ndarray | None  # of the samples; a quantity has none

    @property
    def times(self) -> np.ndarray:
        """The middle of each block."""
        assert self.ts is not None
        return (self.ts[self.now.starts] + self.ts[self.now.starts + self.now.lengths - 1]) / 2

    def describe(self) -> str:
        module = int(self.modules[0])
        now, before = (each.levels[module, self.block] for each in (self.now, self.before))
        digits = int(np.clip(2 + np.log10(abs(before) / (abs(now - before) or 1) + 1), 3, 12))
        values = f"is {now:.{digits}g}, and was {before:.{digits}g}"
        by = f"has moved by {percent(self.size)} of its {self.scale}"
        if self.ts is None:
            return (
                f"The quantity {self.name!r} {by}"
                + f": it {values}" * (self.now.samples == 1)
                + "."
            )
        which = f" of module {module}" * (len(self.now.mean) > 1)
        when = f"{self.times[self.block]:.4g}"
        where = f"at t = {when}, where it {values}" if self.now.block == 1 else f"around t = {when}"
        return f"The output {self.name!r}{which} {by}, most {where}."

    def excerpt(self) -> dict[str, object]:
        """What is plotted, in the form of `excerpt.excerpt`."""
        step = -(-len(self.times) // _SAMPLES)
        kept, modules = slice(self.block % step, None, step), self.modules[:_MODULES]
        return {
            "ts": self.times[kept],
            "output": self.name + f", mean of {self.now.block} samples" * (self.now.block > 1),
            "modules": modules,
            "solved": {"": self.now.levels[modules, kept]},
            "reference": {"": self.before.levels[modules, kept]},
            "label": "baseline",
        }


def change(
    context: CheckContext, name: str, now: Summary, before: Summary, ts: np.ndarray | None
) -> Change:
    """The larger of its change over all modules, and of each module's own.

    A module that is smaller than the typical one is held to that one's size.
    """
    sizes, scale = np.hypot(before.mean, before.spread), "size"
    precision = context.modules.dtype if context.has_equations else np.float64
    noise = ROUND_OFF * np.finfo(precision).eps * sizes + context.solver.atol * (ts is not None)
    if ts is not None and not context.has_equations:
        if _typical(before.spread) > context.rtol * _typical(sizes):
            sizes, scale = before.spread, "variation"
    elif ts is None and not sizes.any():
        sizes = sizes + 1  # a quantity that is exactly zero is judged absolutely
    blocks = block_changes(now, before)
    moved = np.maximum(np.hypot.reduce(blocks, 1, initial=0) - noise, 0)
    each = ratio(moved, np.maximum(sizes, _typical(sizes)))
    size = max(each.max(), float(ratio(_typical(moved), _typical(sizes))))
    modules = np.argsort(-each, kind="stable")
    block = int(blocks[modules[0]].argmax()) if now.samples else 0
    return Change(name, float(size), scale, modules, block, now, before, ts)


def _typical(values: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(values)) / np.sqrt(len(values)))
