"""An operator's derivatives, against differences of its values."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twt.internal import ModuleGroup, NoDerivativeError

from ..._finding import NotApplicable, Skip
from ..context import CheckContext, cached
from ..differences import (
    DIFFERENCE_STEPS,
    best_difference,
    directional_terms,
    perturbed,
    random_direction,
)
from ..norms import channel_scale
from ..programs import jit_unoptimised
from .windows import ProbeWindows, Response, flatten, probe_windows, respond


@jit_unoptimised
def _pull_back(
    operator: Any, group: ModuleGroup, ts: Array, us: Array, weights: Array, like: Any
) -> Any:
    def weighted(arguments: Any) -> Array:
        answer = respond(
            operator,
            ModuleGroup(dynamics=group.dynamics, x0=arguments["x0"], params=arguments["params"]),
            ts,
            arguments["us"],
        )
        parts = [
            (a / b).reshape(len(a), -1) for a, b in zip(answer, like, strict=True) if a is not None
        ]
        return jnp.sum(weights * jnp.concatenate(parts, axis=1))

    gradients = eqx.filter_grad(weighted)({"x0": group.x0, "us": us, "params": group.params})
    return {name: jax.tree.leaves(gradient) for name, gradient in gradients.items()}


def pull_back(probes: ProbeWindows, weights: np.ndarray, like: Response) -> dict[str, Any]:
    """The leaves of the gradient of `sum(weights * flatten(response, like))`, by argument."""
    units = [None if part is None else channel_scale(part) for part in like]
    try:
        return probes.call(
            _pull_back, *jax.tree.map(lambda a: a.astype(probes.dtype), (weights, units))
        )
    except NoDerivativeError as error:
        raise NotApplicable("The operator is a black box without derivatives.") from error
    except ValueError as error:
        if not any(words in str(error) for words in ("do not support JVP", "Reverse-mode differ")):
            raise
        raise Skip(f"The operator has no reverse-mode derivatives: {error}") from error


@cached
def operator_mismatches(context: CheckContext, key: str) -> dict[str, tuple[float, float]]:
    """For each argument, the derivative's relative miss of differences, and their uncertainty."""
    probes, rng = probe_windows(context, key), context.rng()
    base = probes.run()
    steps = DIFFERENCE_STEPS[:7:2] if context.eps < 1e-10 else DIFFERENCE_STEPS[:3]
    centre = flatten(base, base)
    if not np.isfinite(centre).all():
        raise Skip("The operator's values are not finite.")
    pull_back(probes, np.ones_like(centre), base)  # skips a black box before the many calls below
    changes = {
        "x0": random_direction(probes.x0, rng),
        "us": probes.inward_swing() * rng.uniform(0.5, 1, probes.us.shape) / 2,
        "params": random_direction(probes.params, rng),
    }
    found = {}
    for name, change in changes.items():
        above, below = (
            np.array(
                [
                    flatten(
                        probes.replace(
                            **{name: perturbed(getattr(probes, name), change, step)}
                        ).run(),
                        base,
                    )
                    - centre
                    for step in sign * steps
                ]
            )
            for sign in (1, -1)
        )
        slope = best_difference(steps, above, below, context.eps * math.sqrt(centre.size))
        size = np.linalg.norm(np.nan_to_num(slope.value))
        # Half along the slope, where nothing cancels, and half random, to see errors across it.
        weights = (
            np.nan_to_num(slope.value / size) + rng.normal(size=centre.shape) / centre.size**0.5
        )
        derived = directional_terms(pull_back(probes, weights, base)[name], change).sum()
        size = max(size, abs(derived)) or 1.0
        miss = abs(derived - np.nansum(weights * slope.value)) / size
        found[name] = float(miss), 2 * slope.uncertainty / size
    return found


def require_derivatives(context: CheckContext) -> None:
    for key in context.operators:
        operator_mismatches(context, key)


def is_black_box(context: CheckContext) -> bool:
    try:
        require_derivatives(context)
    except Skip as reason:
        return isinstance(reason.__cause__, NoDerivativeError)
    return False
