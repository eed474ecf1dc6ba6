"""What a tiny change of every input does: it tells round-off from signal, and shows chaos."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from twt.internal import Member

from ..context import CheckContext, cached
from ..norms import channel_norm, channel_scale, peak
from .solves import Waveforms, solve_variant, solved

_CHANGE = 1e-6  # of each input: above what the solver's tolerance leaves in the reference
_SWAMPED = 1e3  # so an output is round-off if it is below 1e-9 of what it is computed from
_CHAOTIC = 1e3  # growth of that change, as for equations
_EARLY = 0.05  # of the horizon
_FEW_BITS, _LARGEST_UNIT = 10, 2.0**-20  # of a difference of two numbers that are almost equal


def _with_changed_inputs(member: Any, rng: np.random.Generator) -> Member:
    is_free = ~np.isin(member.inputs, list(member.held)) & ~getattr(
        member, "fed_discretely", np.False_
    )
    factors = 1 + _CHANGE * rng.uniform(-1, 1, (len(member.x0), 1, len(member.inputs))) * is_free

    class Changed(type(member)):
        def __init__(self) -> None:
            self.__dict__ = dict(vars(member))

        def call(self, module: int, ts: Any, x0: Any, us: Any) -> Callable[[], Any]:
            return super().call(module, ts, x0, us * factors[module])  # of a box

        def run_all(self, ts: Any, x0: Any, us: Any) -> Any:
            return member.run_all(ts, x0, us * factors)  # of equations

    return Changed()


@cached
def _response(context: CheckContext) -> Waveforms:
    """The change of each output, or zero if that solve fails."""
    rng, base = context.rng(), solved(context).ys

    def changed(members: dict[str, Member]) -> dict[str, Member]:
        return {key: _with_changed_inputs(each, rng) for key, each in members.items()}

    found = solve_variant(context, context.system, context.grid, members=changed, tightened=False)
    return {key: 0 * y if found.failure else found.ys[key] - y for key, y in base.items()}


def is_round_off(context: CheckContext, key: str, output: int, levels: list[Waveforms]) -> bool:
    """Whether the output is zero but for round-off, at each of `levels`."""
    ys = np.stack([level[key][..., output] for level in levels])
    unit = 2.0 ** (math.frexp(np.abs(ys).max())[1] - _FEW_BITS)
    if unit * 2**_FEW_BITS < _LARGEST_UNIT and not (ys % unit).any():
        return True
    size = max(channel_norm(level[key])[output] for level in levels)
    return bool(channel_norm(_response(context)[key])[output] > _SWAMPED * size)


def is_chaotic(context: CheckContext, key: str, output: int) -> bool:
    change = (_response(context)[key] / channel_scale(solved(context).ys[key]))[..., [output]]
    early = peak(change[:, : 1 + math.ceil(_EARLY * context.grid.steps)])
    return bool(peak(change)[0] > _CHAOTIC * max(_CHANGE, early[0]))
