"""Simulators in NumPy alone, so that a worker process imports them quickly."""

import os
import sys
import threading
import time

import numpy as np

OWN, OTHER = 20 * np.pi**2, 16 * np.pi**2


def stepper(field, output=lambda x, u, p: x[:1], convention="linear", substeps=1):
    """A `run` that integrates `field(t, x, u, p)` by RK4, on inputs as `convention` has them."""

    def run(ts, x0, us, params):
        xs = [np.array(x0, float)]
        for t, h, a, b in zip(ts, np.diff(ts), us, us[1:], strict=False):
            x, parts = xs[-1], substeps * (2 if convention == "nearest" else 1)
            for j in range(parts):
                held = {"start": a, "end": b, "nearest": a if 2 * j < parts else b}.get(convention)

                def rate(s, x, t=t, h=h, a=a, b=b, j=j, held=held, parts=parts):
                    s = (j + s) / parts
                    u = a + s * (b - a) if held is None else held
                    return h / parts * np.asarray(field(t + s * h, x, u, params))

                k1 = rate(0, x)
                k2 = rate(0.5, x + k1 / 2)
                k3 = rate(0.5, x + k2 / 2)
                x = x + (k1 + 2 * (k2 + k3) + rate(1, x + k3)) / 6
            xs.append(x)
        return np.array([output(x, u, params) for x, u in zip(xs, us, strict=True)]), xs[-1]

    return run


def mass(ts, x0, us, params):
    """One of the two masses, exactly, for a position of the other that is linear in each step."""
    w, (x, v), ys = OWN**0.5, x0, [x0[0]]
    rest = (OTHER / OWN * us[:, 0]).tolist()
    for h, a, b in zip(np.diff(ts).tolist(), rest, rest[1:], strict=False):
        slope, c, s = (b - a) / h, np.cos(w * h), np.sin(w * h)
        x, v = b + (x - a) * c + (v - slope) * s / w, slope - (x - a) * w * s + (v - slope) * c
        ys.append(x)
    return np.array(ys)[:, None], (x, v)


def two_masses_exact(ts):
    slow, fast = np.cos(2 * np.pi * ts), np.cos(6 * np.pi * ts)
    return (slow + fast) / 2, (slow - fast) / 2


def lag(ts, x0, us, params):
    """`x' = u − x`, exactly, for inputs that are linear in each step."""
    xs = [x0]
    for h, a, b in zip(np.diff(ts), us[:, 0], us[1:, 0], strict=False):
        slope = (b - a) / h
        xs.append(b - slope + (xs[-1] - a + slope) * np.exp(-h))
    return np.array(xs)[:, None], xs[-1]


def lag_that_dies(ts, x0, us, params):
    if ts[0] > 0:
        os._exit(1)
    return lag(ts, x0, us, params)


def lag_that_raises(ts, x0, us, params):
    if ts[-1] > 0.5:
        raise ZeroDivisionError("the valve is shut")
    return lag(ts, x0, us, params)


def slow_lag(ts, x0, us, seconds):
    time.sleep(seconds)
    return lag(ts, x0, us, None)


def lag_with_a_lock(ts, x0, us, params):
    return lag(ts, 0.0, us, params)[0], threading.Lock()


def thirds_in_jax(ts, x0, us, params):
    import jax.numpy as jnp  # only now, as a worker may not have it yet

    xs = x0 + jnp.arange(len(ts)) / 3
    return xs[:, None], xs[-1]


def noise(ts, x0, us, params):
    return np.random.default_rng().random((len(ts), 1)), None


def has_twt(ts, x0, us, params):
    return np.full((len(ts), 1), "twt" in sys.modules), None


def raising(ts, error, us, params):
    raise error


class SolverError(Exception):
    """Unpickling calls it with one argument."""

    def __init__(self, code, row):
        super().__init__(f"code {code} in row {row}")


def raising_with_two_arguments(ts, x0, us, params):
    raise SolverError(7, 3)


class Unreadable:
    """It pickles, and does not unpickle."""

    def __reduce__(self):
        return int, ("no number",)
