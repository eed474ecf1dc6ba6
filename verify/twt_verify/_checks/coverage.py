"""Whether a surrogate is used within the ranges that it was trained on."""

from typing import Any

import numpy as np

from twt.internal import excursions, numbers_of, spans_of_runs

from .._evidence.boxes.solves import solved, typical_inputs
from .._evidence.context import CheckContext, cached
from .._evidence.coupled.replay import arguments_in_solve
from .._evidence.norms import percent
from .._finding import Measurement, NotApplicable, Skip
from .per_module import for_each_type

_COVERED = 0.05  # of a range's width: the extremes of a finite sample fall short by about so much
_NAMED = 3  # excursions in a message; `data` holds them all


def learned_operator(context: CheckContext, key: str) -> Any:
    if not context.operators[key].learned:
        raise NotApplicable("The operator is not learned.")
    return context.operators[key]


def stand_ins(context: CheckContext) -> dict[str, Any]:
    if not context.host.learned:
        raise NotApplicable("No surrogate replaces a module.")
    return context.host.learned


def coverage(context: CheckContext) -> Measurement:
    """Parameters, states and inputs at the fixed point lie within the training data's ranges."""
    return _of_the_operator(context) if context.has_equations else coverage_of_stand_ins(context)


@for_each_type
def _of_the_operator(context: CheckContext, key: str) -> Measurement:
    covered = learned_operator(context, key).coverage
    if covered is None:
        raise Skip("The operator declares no `coverage`.")
    seen = arguments_in_solve(context, key)
    windows = [each for each in seen if each[2].shape == seen[0][2].shape]
    starts, x0, us = zip(*windows, strict=True)
    modules = np.tile(np.arange(len(x0[0])), len(windows))
    params, starts = context.modules.groups[key].params_of(modules), np.repeat(starts, len(x0[0]))
    return _judge(covered.excursions(np.concatenate(x0), np.concatenate(us), params, starts))


@cached
def coverage_of_stand_ins(context: CheckContext) -> Measurement:
    found, ys = [], solved(context).ys
    for key, operator in stand_ins(context).items():
        if operator.coverage is None:
            continue
        member, us = context.host.members[key], typical_inputs(context)[key]
        seen = spans_of_runs(numbers_of(context.system, key), us, ys[key])
        # A solve that fails leaves NaN, which `converges` reports.
        seen = {name: span for name, span in seen.items() if not np.isnan(span).any()}
        ports = {f"u[{n}]": name for n, name in enumerate(member.inputs)}
        ports |= {f"y[{n}]": name for n, name in enumerate(member.outputs)}
        for each in excursions(operator.coverage, seen):
            first, space, rest = each.name.partition(" ")
            found.append(
                each._replace(name=f"{key}." * bool(key) + ports.get(first, first) + space + rest)
            )
    if not found:
        raise Skip("The operator declares no `coverage`.")
    return _judge(found)


def _judge(found: list[Any]) -> Measurement:
    found = sorted(found, key=lambda each: -each.excess)
    sentences = [
        f"{name} spans {seen[0]:.3g} to {seen[1]:.3g} but was trained from {trained[0]:.3g} to "
        f"{trained[1]:.3g}, {percent(excess)} of that range outside."
        for name, trained, seen, excess in found
        if excess > 0
    ]
    text, data = " ".join(sentences[:_NAMED]), {"excursions": [each._asdict() for each in found]}
    return Measurement(found[0].excess, _COVERED, text, note=text, data=data)
