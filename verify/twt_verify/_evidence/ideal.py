"""What a perfect operator would answer on a bench."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twt._arrays import cast
from twt._system import Group

from .._trial import Trial, shared
from .bench import Bench, Response, bench
from .compiling import quickly
from .errors import peak, unit
from .tight import integrate_tightly


def pieces(us: np.ndarray, convention: str) -> np.ndarray:
    """Each step's input as a cubic in the fraction of the step, `(probes, steps, 4, inputs)`."""
    steps = us.shape[1] - 1
    degree = min({"linear": 1, "cubic": 3}.get(convention, 0), steps)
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


@quickly
def _outputs(group: Group, ts: Array, xs: Array) -> Array:
    def along(_: Array, p: Any, ts: Array, xs: Array) -> Array:
        return jax.vmap(lambda t, x: jnp.asarray(group.dynamics.output(t, x, p), x.dtype))(ts, xs)

    return group.map(along, ts, xs)


def ideal(
    probes: Bench, *, clock: np.ndarray | None = None, wave: tuple[Any, float] | None = None
) -> Response:
    """The exact response under the declared convention.

    Args:
        probes: The bench.
        clock: The times that the dynamics see, if not `probes.ts`.
        wave: Amplitudes and radians per step of a sine that is added, unsampled, to the input.
    """
    group = Group(probes.dynamics, probes.x0, probes.params)  # pyright: ignore[reportArgumentType]
    clock = probes.ts if clock is None else clock
    amplitude, frequency = wave or (0 * probes.low, 0.0)
    cubics = pieces(probes.us, probes.operator.convention)
    args = (group, clock, np.array(probes.dt), cubics, (amplitude, np.array(frequency)))
    xs = integrate_tightly(_rate, args, probes.x0, probes.steps)
    with jax.enable_x64(True):
        return Response(_outputs(*cast((group, clock, xs), np.float64)), xs[:, -1])


@shared
def ideal_response(trial: Trial, key: str) -> Response:
    return ideal(bench(trial, key))


@shared
def response(trial: Trial, key: str) -> Response:
    return bench(trial, key).run()


@shared
def stiffness(trial: Trial, key: str) -> float:
    """The step times the fastest rate of an isolated module, at the worst probe."""
    probes = bench(trial, key)
    t, x0, u = probes.ts[:, 0], probes.x0, probes.us[:, 0]
    rates, nudges = probes.equation(t, x0, u)[0], 1e-7 * np.diag(unit(x0))
    columns = [(probes.equation(t, x0 + nudge, u)[0] - rates) / nudge.sum() for nudge in nudges]
    jacobians = np.nan_to_num(np.stack(columns, axis=2), posinf=0, neginf=0)
    return probes.dt * float(peak(np.abs(np.linalg.eigvals(jacobians))).max())
