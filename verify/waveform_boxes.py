"""Sources and integrators as black boxes, whose results have closed forms."""

import numpy as np

import twt


def integrator(convention="linear", gain=1.0, **options):
    def run(ts, x, us, params):
        u = us[:-1, 0] if convention == "start" else (us[:-1, 0] + us[1:, 0]) / 2
        xs = x + gain * np.append(0, np.cumsum(np.diff(ts) * u))
        return xs[:, None], xs[-1]

    return twt.BlackBox(run, convention, inputs=["u"], outputs=["y"], **options)


def source(values, **options):
    def run(ts, x, us, params):
        return values(ts)[:, None], None

    return twt.BlackBox(run, "linear", inputs=[], outputs=["y"], **options)


def integral_of(values, module=None, **others):
    modules = {"source": source(values), "m": module or integrator(), **others}
    return twt.connect(modules, {"m.u": "source.y"}, x0={"m": 0.0})


def error_of(solution, exact):
    """Of the module `m`, in `verify`'s measure."""
    right = exact(np.asarray(solution.ts))
    return np.linalg.norm(solution["m.y"] - right) / np.linalg.norm(right - right.mean())
