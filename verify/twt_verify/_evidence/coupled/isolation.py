"""A learned operator alone, on what the fixed point feeds it."""

import numpy as np

from ..context import CheckContext, cached
from ..norms import percent, worst_channel_error
from ..probes.exact import exact_response
from ..probes.windows import probe_windows
from .replay import arguments_in_solve

# Times the 95th percentile of the held-out error. Coupled rotors measure 0.3 as trained, and 2.8 at
# twice the coupling, where a fifth of their windows are past that percentile.
_UNUSUAL = 2


@cached
def error_alone(context: CheckContext, key: str) -> float:
    """On the probes' own modules and windows."""
    probes, seen = probe_windows(context, key), arguments_in_solve(context, key)
    steps, starts = probes.steps, np.array([start for start, _, _ in seen])
    windows = [seen[np.abs(starts - t).argmin()] for t in probes.ts[:, 0]]
    if all(us.shape[1] == steps + 1 for _, _, us in windows):
        x0, us = (
            np.array([w[part][m] for w, m in zip(windows, probes.modules, strict=True)], float)
            for part in (1, 2)
        )
        probes = probes.replace(x0=x0, us=us)
    return worst_channel_error(probes.run().ys, exact_response(probes).ys)


def thin_data(context: CheckContext, key: str) -> str:
    """What to say if it errs far more here than on its held-out data.

    Declared ranges reach to the rarest examples, so they do not show where the data were thin.
    """
    held_out = getattr(context.operators[key], "held_out", None)
    if held_out is None or not (alone := error_alone(context, key)) > _UNUSUAL * held_out.p95:
        return ""
    return (
        f"On this case's inputs it is {percent(alone)} off, and on 95% of its held-out data at "
        f"most {percent(held_out.p95)}, so its training held few such inputs."
    )
