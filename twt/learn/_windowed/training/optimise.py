"""The loss, and steps of the optimiser on it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...._base.trees import add
from ..._optimiser import descend, losses
from ..._recipe import Recipe
from ..data.examples import Examples
from ..model import Model
from ..network import ResidualMLP
from ..scaling import regression
from .penalties import mean_square_gain, spectral_radius

_PENALISED = 32  # one example in so many bears the penalty, which costs several passes


class TrainingState(eqx.Module):
    """All that a run must remember, beside its step."""

    model: Model
    projector: Float[Array, "components results"]
    moments: Any


class RoundData(eqx.Module):
    """The examples of one round, also as the network sees them."""

    examples: Examples
    features: Float[Array, "examples features"]
    targets: Float[Array, "examples components"]

    def __init__(self, state: TrainingState, examples: Examples) -> None:
        self.examples = jax.tree.map(jnp.asarray, examples)
        self.features, self.targets = regression(state.model, state.projector, self.examples)


def _misfit(network: ResidualMLP, features: Array, targets: Array, recipe: Recipe) -> Array:
    squares = jnp.sum((jax.vmap(network)(features) - targets) ** 2, axis=1)
    return jnp.mean(losses(squares, recipe))


def _penalty(model: Model, examples: Examples, recipe: Recipe, key: PRNGKeyArray) -> Array:
    def one(example: Examples, key: PRNGKeyArray) -> Array:
        def respond(us: Array) -> Array:
            return model(example.starts, example.x0, example.params, us)[0]

        if recipe.penalty == "probe":
            return mean_square_gain(respond, example.us, key)
        return jax.nn.relu(spectral_radius(respond, example.us, key) - recipe.penalty_bound)

    penalties = jax.vmap(one)(examples, jax.random.split(key, len(examples)))
    return recipe.penalty_weight * penalties.mean()


@eqx.filter_jit
def advance(
    state: TrainingState,
    data: RoundData,
    order: Array,
    first: Array,
    last: Array,
    recipe: Recipe,
    key: Array,
) -> tuple[TrainingState, Array]:
    """Take the steps from `first` up to `last`, and return the last loss.

    `order` holds a batch of rows of `data` for each step of a round.
    """

    def step(n: Array, carry: Any) -> Any:
        network, moments, _ = carry
        rows = order[n % len(order)]

        def misfit(network: ResidualMLP) -> Array:
            return _misfit(network, data.features[rows], data.targets[rows], recipe)

        def penalty(network: ResidualMLP) -> Array:
            model = eqx.tree_at(lambda m: m.network, state.model, network)
            few = data.examples[rows[::_PENALISED]]
            return _penalty(model, few, recipe, jax.random.fold_in(key, n))

        loss, gradient = jax.value_and_grad(misfit)(network)
        if recipe.penalty:
            gradient = jax.lax.cond(
                n >= recipe.penalty_start * recipe.steps,
                lambda: add(gradient, 1, jax.grad(penalty)(network)),
                lambda: gradient,
            )
        return *descend(network, moments, gradient, n, recipe), loss

    carry = state.model.network, state.moments, jnp.zeros((), jnp.float32)
    network, moments, loss = jax.lax.fori_loop(first, last, step, carry)
    model = eqx.tree_at(lambda m: m.network, state.model, network)
    return TrainingState(model=model, projector=state.projector, moments=moments), loss
