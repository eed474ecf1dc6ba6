"""The order in which wired modules run. Only those on a cycle need to be iterated."""

from collections.abc import Mapping
from typing import NamedTuple

_Neighbours = Mapping[str, set[str]]


class Stages(NamedTuple):
    """The modules within each list run side by side."""

    before: list[list[str]]  # that no cycle feeds: once for each window, in this order
    iterated: list[str]
    after: list[list[str]]  # that feed no cycle: once, when the others have converged


def stages_of(sources: _Neighbours) -> Stages:
    """`sources` gives the modules that feed each module."""
    before, rest = _peel(sources)
    after, iterated = _peel(_reversed(rest))
    return Stages(before=before, iterated=sorted(iterated), after=after[::-1])


def on_or_between_cycles(sources: _Neighbours, among: set[str]) -> list[str]:
    return stages_of({key: sources[key] & among for key in among}).iterated


def _reversed(graph: _Neighbours) -> dict[str, set[str]]:
    turned: dict[str, set[str]] = {key: set() for key in graph}
    for key, neighbours in graph.items():
        for neighbour in neighbours:
            turned[neighbour].add(key)
    return turned


def _peel(graph: _Neighbours) -> tuple[list[list[str]], _Neighbours]:
    """Kahn's algorithm: the layers of nodes that wait for no others, and the graph that is left."""
    waiting, waited_for = {key: set(each) for key, each in graph.items()}, _reversed(graph)
    layers, ready = [], sorted(key for key, each in waiting.items() if not each)
    while ready:
        layers.append(ready)
        for key in ready:
            del waiting[key]
            for other in waited_for[key]:
                waiting[other].remove(key)
        ready = sorted({other for key in ready for other in waited_for[key] if not waiting[other]})
    return layers, waiting
