"""Changes to a pair of tanks that a baseline must notice, each with what its message must say."""

import numpy as np

import twt
import twt_verify


def lag(ts, x, us, rate):
    """`x' = rate (u − x)` by the trapezoidal rule."""
    xs, half = [x], rate * (ts[1] - ts[0]) / 2
    for u in us[:-1, 0] + us[1:, 0]:
        xs.append((xs[-1] * (1 - half) + half * u) / (1 + half))
    return np.array(xs)[:, None], xs[-1]


def tanks(baseline, rate=1.0, port="level", steps=100, run=lag, y0=None, **options):
    """`a' = rate (−4 b − a)` and `b' = a − b` from (1, 0), which spirals in."""
    a = twt.BlackBox(run, "linear", inputs=["inflow"], outputs=[port], y0=y0)
    b = twt.BlackBox(lag, "linear", inputs=["inflow"], outputs=["level"])
    system = twt.connect(
        {"a": a, "b": b},
        {"a.inflow": twt.Wire("b.level", gain=-4.0), "b.inflow": f"a.{port}"},
        x0={"a": 1.0, "b": 0.0},
        params={"a": rate, "b": 1.0},
    )
    options = {"tolerance": 0.01, "name": "tanks", "window": 50} | options
    return twt_verify.Case(system, twt.Grid(2.0, steps), baseline=baseline, **options)


REGRESSIONS = {
    "a parameter is 5% larger": (
        {"rate": 1.05},
        r"has moved by \d.\d% of its variation, most at t",
    ),
    "another grid": ({"steps": 200}, "it has 200 steps from t = 0 to 2, and had 100 steps"),
    "a renamed port": ({"port": "h"}, "'a.level' is gone, or was renamed to 'a.h'"),
    "a worse guess": ({"y0": [1e6]}, r"takes \d+ runs, and took \d+"),
    "a slower solver": ({"solver": twt.Picard(damping=0.5)}, r"takes \d+ iterations, and took"),
    "no solution": ({"run": lambda ts, x, us, p: (us * np.nan, x)}, "The solve fails"),
}
