"""Systems and answers that owe nothing to the code under test."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import twt


def error(value, truth):
    return float(np.linalg.norm(np.ravel(value - truth)) / np.linalg.norm(np.ravel(truth)))


def _decay(t, x, u, p):
    return -p["rate"] * x + u


DECAY = twt.Dynamics(_decay)
RING = np.roll(np.eye(3), 1, axis=0) * [0.5, -0.8, 1.1]
SHORT = twt.Grid(1.0, 40)


def decay(x0=((1.0,), (-0.5,), (0.25,)), rate=(0.3, 1.0, 2.0), W=RING):
    """`x' = (W − diag(rate)) x`."""
    return twt.System(DECAY, jnp.asarray(x0), {"rate": jnp.asarray(rate)}, twt.Linear(W))


def decay_exactly(system, ts):
    matrix = system.coupling.W - jnp.diag(system.params["rate"])
    return jax.vmap(lambda t: jax.scipy.linalg.expm((t - ts[0]) * matrix) @ system.x0, 0, 1)(ts)


def van_der_pol_tightly(system, grid):
    mu, k, strength = (
        np.asarray(a) for a in (*map(system.params.get, ("mu", "k")), system.coupling.k)
    )

    def field(t, z):
        x, v = z.reshape(2, -1)
        return np.concatenate([v, mu * (1 - x**2) * v - k * x + strength * (x.mean() - x)])

    ts = np.linspace(grid.t0, grid.t1, grid.steps + 1)
    z0 = np.asarray(system.x0).T.ravel()
    solution = scipy.integrate.solve_ivp(
        field, ts[[0, -1]], z0, "DOP853", ts, rtol=1e-12, atol=1e-12
    )
    return solution.y[: len(k), :, None]


class Affine(twt.AbstractOperator):
    """`ys = matrix @ us + x0`. Under the identity coupling, `matrix` is the sweep's Jacobian."""

    convention = "linear"
    matrix: jax.Array

    @property
    def window(self):
        return len(self.matrix) - 1

    def __call__(self, dynamics, ts, x0, us, params):
        return self.matrix @ us + x0, None


def affine(matrix, x0=1.0):
    """A system, grid and operator with the fixed point `(I − matrix)⁻¹ x0`."""
    system = decay([[x0]], [1.0], np.eye(1))
    return system, twt.Grid(1.0, len(matrix) - 1), Affine(jnp.asarray(matrix))


def planted(rho, kind, size=12, seed=0):
    """A matrix, not normal, whose leading eigenvalues have the modulus `rho`."""
    rng = np.random.default_rng(seed)
    core = np.diag(rng.uniform(-0.6, 0.6, size))
    core[:2, :2] = {
        "real": [[1, 0], [0, -0.3]],
        "opposite": [[1, 0], [0, -1]],
        "complex": [[0.6, 0.8], [-0.8, 0.6]],
    }[kind]
    basis = np.eye(size) + 0.5 * rng.standard_normal((size, size)) / np.sqrt(size)
    return rho * basis @ core @ np.linalg.inv(basis)


def trapezoid(ts, x0, us, params):
    assert type(us) is type(params["rate"]) is np.ndarray
    growth = np.exp(params["rate"] * (ts - ts[0]))[:, None]
    xs = (x0 + scipy.integrate.cumulative_trapezoid(growth * us, ts, axis=0, initial=0)) / growth
    return xs, xs[-1]
