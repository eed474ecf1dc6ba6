"""Whether the result, the work and the memory are what they were."""

import math
from pathlib import Path

import numpy as np

from .._evidence.baseline import record
from .._evidence.baseline.change import Change, change
from .._evidence.baseline.record import Record, Unusable
from .._evidence.baseline.summary import block_for, summarise
from .._evidence.baseline.table import compared_columns, listed
from .._evidence.context import CheckContext
from .._evidence.cost.solve import plain_solve
from .._evidence.measures import default_device, most_allowed, planned_bytes
from .._finding import Measurement, NotApplicable
from .budget.quantities import quantities_of

_RESOLUTION = 1e-6  # of stored values, unless the tolerance needs more
_FINER = 100  # than the tolerance, so that a tenth of that tolerance can still be judged
_FINEST = 1e-15
_IN_A_TABLE = "Find out which result is right. twt never overwrites another tool's."


def is_table(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def baseline(context: CheckContext) -> Measurement:
    """No output has moved from the case's baseline, and no count nor the memory has grown."""
    if context.whole_case.baseline is None:
        raise NotApplicable("The case has no baseline.")
    path = Path(context.whole_case.baseline)
    try:
        if error := context.evidence.get(accept):
            raise error
        if not path.exists():
            how = "Check its path" if is_table(path) else "Write it with `twt verify --accept`"
            raise Unusable(f"The baseline {path} is missing. {how}.")
        return _against_table(context, path) if is_table(path) else _against(context, path)
    except (Unusable, OSError) as error:
        return Measurement(math.nan, context.case.tolerance, str(error), data={"remedy": ""})


def accept(context: CheckContext) -> bool:
    """Write the case's baseline. If that fails, the file stays as it is and the check fails."""
    assert context.whole_case.baseline is not None
    try:
        with context.session():
            record.write(Path(context.whole_case.baseline), _record(context, {}))
    except Exception as error:
        context.evidence[accept] = error
    return accept not in context.evidence


def _values(context: CheckContext) -> dict[str, np.ndarray]:
    """What is judged, each as `(modules, samples)`."""
    found = plain_solve(context)
    if found.failure:
        raise Unusable(f"The solve fails, so it has no result to keep or compare. {found.failure}")
    if not context.case.quantities or is_table(Path(context.whole_case.baseline or "")):
        return {name: np.asarray(y, float) for name, y in found.solution._outputs().items()}
    values = {n: v.reshape(1, -1) for n, v in quantities_of(context, found.solution).items()}
    if bad := [name for name, each in values.items() if not np.isfinite(each).all()]:
        raise Unusable(f"The quantity {listed(bad)} is not finite. Correct `quantities`.")
    return values


def _record(context: CheckContext, blocks: dict[str, int]) -> Record:
    values, found, case = _values(context), plain_solve(context), context.whole_case
    waveforms = sum(map(len, values.values()))
    return Record(
        grid=(float(case.grid.t0), float(case.grid.t1), case.grid.steps),
        counts=found.counts,
        memory=found.program and planned_bytes(found.program.compiled),
        compiler=record.describe_compiler(default_device()) if found.program else "",
        resolution=max(_FINEST, min(_RESOLUTION, case.tolerance / _FINER)),
        kind="quantity" if case.quantities else "output",
        values={
            name: summarise(each, blocks.get(name) or block_for(each.shape[1], waveforms))
            for name, each in values.items()
        },
    )


def _against(context: CheckContext, path: Path) -> Measurement:
    before, tolerance = record.read(path), context.case.tolerance
    now = _record(context, {name: each.block for name, each in before.values.items()})
    if differences := _other_shape(now, before):
        return Measurement(math.nan, tolerance, " ".join(differences))
    if before.resolution > 10 * now.resolution:
        raise Unusable(
            f"The baseline {path} keeps too few digits for a tolerance of {tolerance:g}. Write it "
            "again with `twt verify --accept`."
        )
    ts = np.linspace(*now.grid[:2], now.grid[2] + 1) if now.kind == "output" else None
    changes = [change(context, n, each, before.values[n], ts) for n, each in now.values.items()]
    work = {
        n: (now.counts.get(n, 0), was, most_allowed(was, 1)) for n, was in before.counts.items()
    }
    note = ""
    if now.memory and before.memory and now.compiler == before.compiler:
        work["bytes of memory"] = now.memory, before.memory, most_allowed(before.memory, 0)
    elif now.memory and before.memory:
        note = f"Memory was not compared: the baseline is from {before.compiler:.100}."
    return _judged(changes, work, tolerance, note, {})


def _other_shape(now: Record, before: Record) -> list[str]:
    """A sentence on each difference that keeps the two from being compared."""
    found = []
    span = abs(now.grid[1] - now.grid[0])
    if not np.allclose(now.grid, before.grid, rtol=0, atol=min(0.5, 1e-12 * span)):
        grids = ("{2} steps from t = {0:.12g} to {1:.12g}".format(*r.grid) for r in (now, before))
        found.append("The grid has changed: it has {}, and had {}.".format(*grids))
    if now.kind != before.kind:
        has = "has" if now.kind == "quantity" else "no longer has"
        return [*found, f"The case {has} `quantities`, unlike when its baseline was written."]
    gone, new = (
        [n for n in a.values if n not in b.values] for a, b in ((before, now), (now, before))
    )
    if gone and new:
        found.append(f"The {now.kind} {listed(gone)} is gone, or was renamed to {listed(new)}.")
    elif gone or new:
        found.append(f"The {now.kind} {listed(gone or new)} is {'gone' if gone else 'new'}.")
    for name in [name for name in now.values if name in before.values]:
        ours, theirs = now.values[name], before.values[name]
        if len(ours.mean) != len(theirs.mean):
            found.append(f"{name!r} has {len(ours.mean)} modules, and had {len(theirs.mean)}.")
        elif ours.samples != theirs.samples and (now.kind == "quantity" or not found):
            found.append(f"{name!r} has {ours.samples} values, and had {theirs.samples}.")
    return found


def _against_table(context: CheckContext, path: Path) -> Measurement:
    grid, changes = context.whole_case.grid, []
    ts = np.linspace(grid.t0, grid.t1, grid.steps + 1)
    columns, missing = compared_columns(path, grid, ts, _values(context))
    for name, column in columns.items():
        ours, theirs = (summarise(each[None], 1) for each in (column.ours, column.theirs))
        changes.append(change(context, name, ours, theirs, column.ts))
    note = f"The table has no column for {listed(missing)}." * bool(missing)
    return _judged(changes, {}, context.case.tolerance, note, {"remedy": _IN_A_TABLE})


def _judged(
    changes: list[Change],
    work: dict[str, tuple[int, int, float]],  # now, before, and the most that is allowed
    tolerance: float,
    note: str,
    data: dict[str, object],
) -> Measurement:
    changes = sorted(changes, key=lambda each: -each.size)
    moved, worst = [each for each in changes if not each.size <= tolerance], changes[0]
    grown = {name: figures for name, figures in work.items() if figures[0] > figures[2]}
    sentences = [each.describe() for each in moved[:1]]
    if moved[1:]:
        sentences.append(f"Also moved: {listed([each.name for each in moved[1:]])}.")
    sentences += [
        f"The solve takes {now:,} {name}, and took {was:,}"
        + (f": {now / was - 1:.0%} more." if was else ".")
        for name, (now, was, _) in grown.items()
    ]
    data = data | {"changes": {each.name: each.size for each in changes}}
    if worst.ts is not None:
        data["trajectories"] = worst.excerpt()
    value, limit = worst.size, tolerance
    if grown and not moved:
        value, _, limit = next(iter(grown.values()))
    return Measurement(value, limit, " ".join([*sentences, note]).strip(), note=note, data=data)
