"""What an exact operator would answer on the probe windows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twt.internal import ModuleGroup, cast

from ..context import CheckContext, cached
from ..norms import channel_scale, peak
from ..programs import jit_unoptimised
from ..reference.integrator import integrate_reference
from .windows import ProbeWindows, Response, probe_windows


def pieces(us: np.ndarray, convention: str) -> np.ndarray:
    """Each step's input as a cubic in the fraction of the step, `(probes, steps, 4, inputs)`."""
    steps = us.shape[1] - 1
    # "nearest" has the same mean over each step as "linear", and so differs from it at its order.
    degree = min({"nearest": 1, "linear": 1, "cubic": 3}.get(convention, 0), steps)
    coefficients = np.zeros((len(us), steps, 4, us.shape[2]))
    for n in range(steps):
        nodes = max(0, n + (convention != "start") - degree) + np.arange(degree + 1)
        fit = np.linalg.inv(np.vander(nodes - n, increasing=True))
        coefficients[:, n, : degree + 1] = fit @ us[:, nodes]
    return coefficients


def _rate(args: Any, n: Array, theta: Array, x: Array) -> Array:
    group, clock, dt, cubics, (amplitude, frequency) = args
    u = sum(cubics[:, n, power] * theta**power for power in range(4))
    u = u + amplitude * jnp.sin(frequency * (n + theta))
    t = clock[:, n] + theta * (clock[:, n + 1] - clock[:, n])
    field = group.dynamics.field
    return dt * group.at(x).map(lambda x, p, t, u: jnp.asarray(field(t, x, u, p), x.dtype), t, u)


@jit_unoptimised
def _outputs(group: ModuleGroup, ts: Array, xs: Array) -> Array:
    def along(_: Array, p: Any, ts: Array, xs: Array) -> Array:
        return jax.vmap(lambda t, x: jnp.asarray(group.dynamics.output(t, x, p), x.dtype))(ts, xs)

    return group.map(along, ts, xs)


def exact_response(
    probes: ProbeWindows, *, clock: np.ndarray | None = None, wave: tuple[Any, float] | None = None
) -> Response:
    """The exact response under the declared convention.

    Args:
        probes: The windows.
        clock: The times that the dynamics see, if not `probes.ts`.
        wave: Amplitudes and radians per step of a sine that is added, unsampled, to the input.
    """
    group = probes.group(probes.x0)
    clock = probes.ts if clock is None else clock
    amplitude, frequency = wave or (0 * probes.low, 0.0)
    cubics = pieces(probes.us, probes.operator.convention)
    args = (group, clock, np.array(probes.dt), cubics, (amplitude, np.array(frequency)))
    xs = integrate_reference(_rate, args, probes.x0, probes.rough_steps(clock).max(0))
    with jax.enable_x64(True):
        return Response(ys=_outputs(*cast((group, clock, xs), np.float64)), x1=xs[:, -1])


@cached
def cached_exact_response(context: CheckContext, key: str) -> Response:
    return exact_response(probe_windows(context, key))


@cached
def stiffness(context: CheckContext, key: str) -> float:
    """The step times the fastest rate of an isolated module, at the worst probe."""
    probes = probe_windows(context, key)
    t, x0, u = probes.ts[:, 0], probes.x0, probes.us[:, 0]
    rates, perturbations = probes.equation(t, x0, u)[0], 1e-7 * np.diag(channel_scale(x0))
    columns = [
        (probes.equation(t, x0 + perturbation, u)[0] - rates) / perturbation.sum()
        for perturbation in perturbations
    ]
    jacobians = np.nan_to_num(np.stack(columns, axis=2), posinf=0, neginf=0)
    return probes.dt * float(peak(np.abs(np.linalg.eigvals(jacobians))).max())
