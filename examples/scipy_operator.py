"""SciPy's `solve_ivp` as the operator: `twt verify examples/scipy_operator.py`."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import twt
import twt_verify


def tank(t, x, u, p):
    return p["inflow"] - jnp.sqrt(x) + u


def legacy_code(ts, x0, us, params):
    """Plain NumPy, for one module over one window."""

    def rate(t, x):
        return params["inflow"] - np.sqrt(x) + np.interp(t, ts, us[:, 0])

    xs = solve_ivp(rate, ts[[0, -1]], x0, t_eval=ts, rtol=1e-11, atol=1e-13).y.T
    return xs, xs[-1]


system = twt.System(twt.Dynamics(tank), [[4.0], [1.0]], {"inflow": [0.5, 1.5]}, twt.Diffusive(1.0))
case = twt_verify.Case(
    system,
    twt.Grid(t1=2.0, steps=40),
    operator=twt.Callback(legacy_code, convention="linear"),
    solver=twt.Picard(rtol=1e-8),  # above the jitter of solve_ivp's adaptive steps
    name="tanks",
)
