"""`y' = a y(t − τ)`, with `y = 1` up to the start."""

import jax.numpy as jnp
import numpy as np
from scipy.special import factorial

import twt

INTEGRATOR = twt.Dynamics(lambda t, x, u, p: u, inputs=["u"], outputs=["y"])


def exactly(ts, a, tau, before=1.0):
    """By the method of steps. Before the start `y` is `before`."""
    k = np.arange(1, 60)[:, None]
    own, past = (jnp.maximum(0, ts - n * tau) ** k / factorial(k) for n in (k, k - 1))
    return 1 + (a**k * (own + before * (past - own))).sum(0)


def by_a_matrix(a, tau, **options):
    coupling = twt.Linear(jnp.array([[a]]), delays=tau, **options)
    return twt.System(INTEGRATOR, [[1.0]], None, coupling)


def by_a_wire(a, tau, before=None, module=INTEGRATOR):
    wire = twt.Wire("m.y", a, delay=tau, before=before)
    return twt.connect({"m": module}, {"m.u": wire}, {"m": 1.0})


def trapezia(ts, x, us, params):
    ys = x + np.cumsum([0, *(np.diff(ts) * (us[1:, 0] + us[:-1, 0]) / 2)])
    return ys[:, None], ys[-1]


BOX = twt.BlackBox(trapezia, "linear", inputs=["u"], outputs=["y"], y0=1.0)


def output(solution):
    return solution["m.y"] if isinstance(solution.ys, dict) else solution.ys[0, :, 0]
