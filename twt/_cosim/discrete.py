"""Outputs that are constant between jumps. The solver never sees them, so it cannot blend them.

A module that reads ahead within a step would act on a jump too early, and a switch that acts on its
own cause may leave no fixed point. So such a module gets the value at the window's start
throughout, and the window ends at the first jump. Where a window cannot end there, or the module
cannot resume, it gets the jump one of its steps late instead.
"""

import functools
import math
from collections.abc import Collection, Mapping

import numpy as np

from .coupling.base import HostCoupling
from .coupling.layout import Blocks, Layout
from .coupling.stages import stages_of
from .running.members import Member

Rows = dict[int, np.ndarray]  # of each block


def rows_of(layout: Layout, ports: set[tuple[str, int]]) -> Rows:
    found = {
        n: [r for r, p in enumerate(each) if p in ports] for n, each in layout.channels.items()
    }
    return {n: np.array(rows) for n, rows in found.items() if rows}


def discrete_ports(members: Mapping[str, Member]) -> set[tuple[str, int]]:
    return {(key, m.outputs.index(name)) for key, m in members.items() for name in m.discrete}


class DiscreteOutputs:
    """`strides` gives the grid's steps in each type's own. Readers in `may_cut` can end a window.

    Attributes:
        fed_back: The rows that feed a module on a loop, and come from one.
        sources: The types that put those out, in layers that each wait for the one before.
        periods: The steps between the samples at which a sampled module may end a window.
        frozen_inputs: By type, the inputs on a loop that read ahead. They get a window's first.
    """

    def __init__(
        self,
        members: Mapping[str, Member],
        layout: Layout,
        coupling: HostCoupling,
        strides: Mapping[str, int],
        may_cut: Collection[str],
    ) -> None:
        self._members, self._layout, looped = members, layout, set(coupling.stages.iterated)
        self._stride = math.lcm(*strides.values())
        fed_back, frozen, delays, feeds = set(), set(), {}, {}
        ahead = []
        restless = functools.cache(lambda key: members[key].restless_outputs())
        for port in discrete_ports(members):
            source, name = port[0], members[port[0]].outputs[port[1]]
            for key, n in coupling.readers(*port):
                reader, on_loop = members[key], {key, source} <= looped
                if on_loop:
                    fed_back.add(port)
                    feeds.setdefault(key, set()).add(source)
                # Off a loop, a direct response is best given the jump's own sample.
                is_direct = reader.feedthrough and key not in looped
                if (
                    is_direct
                    or not reader.reads_ahead(reader.inputs[n])
                    or name in restless(source)
                ):
                    continue
                if on_loop:
                    ahead.append((port, key, n))
                # The window may end after the jump only if this reader could not act before.
                if key in may_cut and self._stride in (strides[source], strides[key]):
                    frozen.add(port)
                elif on_loop:
                    delays[port] = max(delays.get(port, 0), strides[key])
        self.fed_back, self._frozen = rows_of(layout, fed_back), rows_of(layout, frozen)
        self._late = [(rows_of(layout, {p}), n) for p, n in delays.items() if p not in frozen]
        self.frozen_inputs: dict[str, list[int]] = {}
        for port, key, n in ahead:
            if port in frozen:
                self.frozen_inputs.setdefault(key, []).append(n)
        self.periods = {strides[key] for key, _ in frozen if members[key].step}
        stages = stages_of({key: feeds.get(key, set()) for key, _ in fed_back})
        self.sources = [*stages.before, *([key] for key in stages.iterated), *stages.after]

    def as_read(self, ys: Blocks, previous: Blocks | None) -> Blocks:
        """What the coupling gets of `ys`. `previous` holds the samples before them, if any."""
        if not self._frozen and not self._late:
            return ys
        ys = {n: block.copy() for n, block in ys.items()}
        for n, rows in self._frozen.items():
            ys[n][rows] = ys[n][rows, :1]
        for late, delay in self._late:
            for n, rows in late.items():
                before = (
                    previous[n][rows, -delay:] if previous else ys[n][rows, :1].repeat(delay, 1)
                )
                ys[n][rows] = np.concatenate([before, ys[n][rows, :-delay]], 1)
        return ys

    def first_jump(self, ys: Blocks) -> int | None:
        """The sample at which the window must end."""
        jumps = [(ys[n][r] != ys[n][r, :1]).any((0, 2)) for n, r in self._frozen.items()]
        found = np.flatnonzero(np.any(jumps, 0)) if jumps else []
        return self._stride * math.ceil(found[0] / self._stride) if len(found) else None

    def unsettled(self, given: Blocks, returned: Blocks, rtol: float) -> str | None:
        """The name of an output that differs between the two. Whole numbers must be equal."""
        for n, rows in self.fed_back.items():
            old, new = given[n][rows], returned[n][rows]
            whole = (old == old.round()) & (new == new.round())
            allowed = np.where(whole, 0, rtol * abs(new).max((1, 2), keepdims=True))
            if (differs := (abs(new - old) > allowed).any((1, 2))).any():
                key, output = self._layout.channels[n][rows[differs.argmax()]]
                return self._members[key].port(output)
        return None
