"""The reference for a surrogate: its solve, corrected by a few runs of the real modules."""

from typing import NamedTuple

import numpy as np

from twt.internal import Correction, host_problem, numbers_of

from ..._finding import Skip
from ..context import CheckContext, cached
from ..norms import channel_norm, channel_scale, percent, ratio, variation
from .solves import Waveforms, solved

_MOST_MODULES = 20  # of each type that are run; each other one borrows the nearest one's defect
_MOST_CORRECTIONS = 4
_SETTLED = 0.2  # of the error: a change by the last correction that leaves the error as it is
_NEGLIGIBLE = 1 / 30  # of the tolerance
_FEATURE_SAMPLES = 16  # of each input, by which modules are compared


class Corrected(NamedTuple):
    reference: Waveforms
    earlier: Waveforms  # the same before the last correction
    errors: dict[str, np.ndarray]  # of the solve, for each output relative to its variation
    isolated: dict[str, np.ndarray]  # of the surrogates alone, likewise
    runs: int
    sampled: str  # says so, if not all modules were run
    unsettled: str  # why the reference is not to be trusted, if it is not


def _relative(context: CheckContext, ys: Waveforms, reference: Waveforms) -> dict[str, np.ndarray]:
    return {
        key: ratio(channel_norm(ys[key] - y), variation(y, context.rtol))
        for key, y in reference.items()
    }


def _worst(errors: dict[str, np.ndarray]) -> float:
    return float(np.max(np.concatenate(list(errors.values()))))


def _representatives(
    context: CheckContext, key: str, us: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """Modules that are far apart in inputs and values, and for each module the nearest of them."""
    if len(us) <= _MOST_MODULES:
        return list(range(len(us))), np.arange(len(us))
    kept = us[:, :: max(1, us.shape[1] // _FEATURE_SAMPLES)]
    kept = (kept - kept.mean(0)) / channel_scale(us - us.mean((0, 1))) / np.sqrt(kept.shape[1])
    values = np.array(list(numbers_of(context.system, key).values()), float).reshape(-1, len(us)).T
    values = values - values.mean(0)
    features = np.hstack([kept.reshape(len(us), -1), values / channel_scale(values)])
    chosen, distances = [], np.linalg.norm(features, axis=1)[None]
    for _ in range(_MOST_MODULES):
        chosen.append(int(distances.min(0).argmax()))
        distances = np.linalg.norm(features - features[chosen, None], axis=2)
    return chosen, distances.argmin(0)


def _correction(context: CheckContext) -> Correction:
    host, modules = context.host, context.modules
    members = modules.by_type(context.system.dynamics)
    if alone := context.surrogate_modules:
        worst = max(each.held_out.median for each in alone.values())
        raise Skip(
            "A surrogate stands here as a module, so there is no simulator to compare it with. Its "
            f"`held_out` error, {percent(worst)} in the median, is all that is known. If there is "
            "a simulator, make it a twt.BlackBox and pass the surrogate as its `operator`."
        )
    others = context.case.operator if isinstance(context.case.operator, dict) else {}
    operator = modules.as_given({k: None if k in host.learned else others.get(k) for k in members})
    return Correction(
        host_problem(context.system, context.grid, operator), host, list(host.learned)
    )


@cached
def corrected(context: CheckContext) -> Corrected:
    if solved(context).failure:
        raise Skip("The solve fails, so it has no error to measure.")
    correction = _correction(context)
    with correction.exact.session():
        found = _correct(context, correction)
    spent = f"Verifying took {found.runs} runs of the real module. {found.sampled}".strip()
    context.scope = f"{spent} {context.scope}"
    return found


def _correct(context: CheckContext, correction: Correction) -> Corrected:
    base, tolerance = solved(context).ys, context.case.tolerance
    last, defects, isolated, runs = correction.solve({}), {}, {}, 0
    if last.failure:
        raise Skip(last.failure)
    picks = {key: _representatives(context, key, last.us[key]) for key in correction.keys}
    chosen, reference, unsettled = {key: pick[0] for key, pick in picks.items()}, base, ""
    earlier = base
    for count in range(_MOST_CORRECTIONS):
        before = correction.runner.runs
        try:
            real, _ = correction.run_real(last.us, chosen)
        except Exception as error:
            raise Skip(f"The real module fails on the inputs of this solve: {error}") from error
        runs += correction.runner.runs - before
        if not all(np.isfinite(ys).all() for ys in real.values()):
            raise Skip("The real module returns NaN or infinity on the inputs of this solve.")
        own = {key: (last.ys[key] - defects.get(key, 0))[chosen[key]] for key in real}
        isolated = isolated or _relative(context, own, real)
        defects = {key: (real[key] - own[key])[picks[key][1]] for key in real}
        last = correction.solve(defects, last.solution.ys)
        if last.failure:
            unsettled = f"The corrected solve fails. {last.failure}"
            break
        earlier, reference = reference, context.modules.by_type(last.solution.ys)
        change, error = (_worst(_relative(context, ys, reference)) for ys in (earlier, base))
        # One correction trusts the surrogate's derivative. The second tests it.
        if count > 0 and change <= max(_SETTLED * error, _NEGLIGIBLE * tolerance):
            break
    else:
        unsettled = "The corrections do not settle, so the surrogate's response is far off."
    return Corrected(
        reference=reference,
        earlier=earlier,
        errors=_relative(context, base, reference),
        isolated=isolated,
        runs=runs,
        sampled=" ".join(
            f"Of {len(nearest):,} modules, {len(run)} were run, and each other one was given the "
            "defect of the most similar."
            for run, nearest in picks.values()
            if len(run) < len(nearest)
        ),
        unsettled=unsettled,
    )
