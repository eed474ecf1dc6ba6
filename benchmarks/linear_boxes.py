"""Random loops of linear black boxes, smooth or stiff, whose solution is a matrix exponential."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag, expm

import twt

Exactly = Callable[[np.ndarray], dict[str, np.ndarray]]


def linear_box(A: np.ndarray, B: np.ndarray, C: np.ndarray, convention: str) -> twt.BlackBox:
    """`x' = A x + B u` and `y = C x`, exactly, for inputs that are linear or a cubic spline."""
    states, inputs = B.shape

    @functools.lru_cache(maxsize=64)
    def propagator(h: float) -> np.ndarray:
        """Of the state and the input's derivatives."""
        generator = block_diag(A, np.eye(4 * inputs, k=inputs))
        generator[:states, states : states + inputs] = B
        return expm(h * generator)[:states]

    def run(ts: np.ndarray, x: np.ndarray, us: np.ndarray, params: None) -> Any:
        h = (ts[-1] - ts[0]) / (len(ts) - 1)
        derivatives = np.zeros((len(ts) - 1, 4, inputs))
        derivatives[:, 0], derivatives[:, 1] = us[:-1], np.diff(us, axis=0) / h
        if convention == "cubic":
            spline = CubicSpline(h * np.arange(len(ts)), us)
            derivatives = spline.c[::-1].swapaxes(0, 1) * np.array([1, 1, 2, 6])[:, None]
        own, forced = np.hsplit(propagator(h), [states])
        xs = [x]
        for push in derivatives.reshape(len(derivatives), -1) @ forced.T:
            xs.append(own @ xs[-1] + push)
        return np.array(xs) @ C.T, xs[-1]

    return twt.BlackBox(run, convention, inputs=inputs, outputs=["y"])


def spread(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def ring(rng: np.random.Generator, is_stiff: bool) -> tuple[twt.System, twt.Grid, Exactly]:
    """Oscillators and lags that each drive the next, with a sine at the first. Units differ."""
    count, end = int(rng.integers(2, 5)), float(rng.choice([1.0, 20.0, 3600.0]))
    convention, parts = str(rng.choice(["linear", "cubic"])), []
    for n in range(count):
        rate = spread(rng, 3, 30) / end * (spread(rng, 30, 3000) if is_stiff and n == 1 else 1)
        if rng.uniform() < 0.5 and not (is_stiff and n == 1):
            A = rate * np.array([[0, 1], [-1, -spread(rng, 0.2, 1.5)]])
        else:
            A = np.array([[-rate]])
        parts.append((A, rate * np.eye(len(A))[:, -1:], np.eye(len(A))[:1]))
    units, frequency = 10 ** rng.uniform(-6, 6, count), spread(rng, 3, 30) / end
    A, B, C = (block_diag(*each) for each in zip(*parts, strict=True))
    W = np.roll(np.diag(rng.uniform(0.3, 1, count) * rng.choice([-1, 1], count)), 1, 0)
    while np.linalg.eigvals(A + B @ W @ C).real.max() > 0:
        W *= 0.8
    x0 = {f"m{n}": rng.normal(size=len(part[0])) for n, part in enumerate(parts)}
    modules, wires = {}, dict[str, Any]({"m0.u[1]": lambda t: math.sin(frequency * t)})
    for n, (a, b, c) in enumerate(parts):
        modules[f"m{n}"] = linear_box(a, np.tile(b, 1 + (n == 0)), units[n] * c, convention)
        wires[f"m{n}.u[0]"] = twt.Wire(f"m{(n - 1) % count}.y", W[n, n - 1] / units[n - 1])

    def exactly(ts: np.ndarray) -> dict[str, np.ndarray]:
        whole = block_diag(A + B @ W @ C, [[0, frequency], [-frequency, 0]])
        whole[:-2, -2] = B[:, 0]
        xs, step = [np.concatenate([*x0.values(), [0, 1]])], expm((ts[1] - ts[0]) * whole)
        for _ in ts[1:]:
            xs.append(step @ xs[-1])
        return dict(
            zip((f"{m}.y" for m in modules), (np.array(xs)[:, :-2] @ C.T * units).T, strict=True)
        )

    return twt.connect(modules, wires, x0), twt.Grid(end, int(rng.choice([20, 50, 200]))), exactly
