"""Simulators to learn, in NumPy and SciPy, and systems of them."""

import itertools

import numpy as np
import scipy.linalg
from simulators import stepper

import twt

NODES = 12


def linear(A, B, ts, x0, us):
    """The states of `x' = A x + B u`, exactly, for inputs that are linear in each step."""
    n, m = B.shape
    M = np.zeros((n + 2 * m,) * 2)
    M[:n, :n], M[:n, n : n + m], M[n : n + m, n + m :] = A, B, np.eye(m)
    step, xs = scipy.linalg.expm(M * (h := ts[1] - ts[0]))[:n], [np.array(x0, float)]
    for a, b in itertools.pairwise(us):
        xs.append(step @ np.concatenate([xs[-1], a, (b - a) / h]))
    return np.array(xs)


def room(ts, x0, us, params):
    """`x' = u − loss x`."""
    xs = linear(np.array([[-params["loss"]]]), np.eye(1), ts, np.reshape(x0, 1), us)
    return xs, xs[-1, 0]


LOSSES, STARTS = np.array([0.8, 1.0, 1.3]), np.array([1.0, -0.5, 0.2])
ROOMS_GRID = twt.Grid(4.0, 40)


def rooms(run=room, losses=LOSSES, heating=1.0, exchange=1.0, **options):
    """Three rooms that exchange heat, and are heated in proportion to the time."""

    def coupling(t, ys):
        return exchange * (ys.mean(0) - ys) + heating * t

    box = twt.BlackBox(run, "linear", inputs=["heat"], outputs=["temperature"], **options)
    return twt.System(box, STARTS.tolist(), {"loss": losses}, coupling)


def rooms_exact(losses=LOSSES, exchange=1.0):
    A, ts = exchange * (1 / 3 - np.eye(3)) - np.diag(losses), np.linspace(0, 4, 41)
    return linear(A, np.ones((3, 1)), ts, STARTS, ts[:, None]).T[..., None]


def two_storeys(ts, x0, us, params):
    """A frame with 1% damping: the force on its top in, the top's displacement out."""
    K = params["stiffness"] * np.array([[2.0, -1.0], [-1.0, 1.0]])
    C = 0.02 * scipy.linalg.sqrtm(K).real
    xs = linear(np.block([[np.zeros((2, 2)), np.eye(2)], [-K, -C]]), np.eye(4)[:, 3:], ts, x0, us)
    return xs[:, 1:2], xs[-1]


def frames(run=two_storeys, **options):
    """Four frames, joined at their tops by springs, of which the first is shaken."""
    shaken = np.eye(4)[:, :1]

    def coupling(t, ys):
        return 8.0 * (ys.mean(0) - ys) + shaken * (np.sin(3.0 * t) + 0.5 * np.sin(11.0 * t))

    box = twt.BlackBox(run, "linear", inputs=["force"], outputs=["sway"], **options)
    x0 = [np.array([0.6 * top, top, 0.0, 0.0]) for top in (0.0, 0.05, -0.03, 0.02)]
    params = {"stiffness": [90.0, 100.0, 105.0, 115.0]}
    return twt.System(box, x0, params, coupling), twt.Grid(12.0, 400)


def _conduction(t, x, u, p):
    """A rod whose conductivity grows with its temperature, heated at one end and radiating."""
    flux = p["conductivity"] * (1 + (x[1:] + x[:-1]) / 2) * -np.diff(x) * NODES
    return -np.diff(np.concatenate([u, flux, 0.2 * ((1 + x[-1:]) ** 4 - 1)])) * NODES


rod = stepper(_conduction, substeps=8)


def rods(run=rod):
    """Five rods, whose hot ends exchange heat and get a varying supply."""
    shares = np.linspace(0.5, 1.5, 5)[:, None]

    def coupling(t, ys):
        return 1.0 * (ys.mean(0) - ys) + shares * 0.5 * (1 + np.sin(2.0 * t))

    box = twt.BlackBox(run, "linear", inputs=["heat"], outputs=["temperature"])
    x0 = [np.full(NODES, start) for start in (0.0, 0.5, 0.2, 0.8, 0.1)]
    params = {"conductivity": np.linspace(0.2, 0.3, 5)}
    return twt.System(box, x0, params, coupling), twt.Grid(6.0, 200)


def miss(ys, reference):
    """The error relative to the variation about the mean."""
    return np.linalg.norm(ys - reference) / np.linalg.norm(
        reference - reference.mean(-2, keepdims=True)
    )
