import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def _linear(inputs: int, outputs: int, key: PRNGKeyArray) -> eqx.nn.Linear:
    return eqx.nn.Linear(inputs, outputs, dtype=jnp.float32, key=key)


class _Block(eqx.Module):
    """A gated layer, with as many weights as two square ones. It is smooth, as Newton needs."""

    gate: eqx.nn.Linear
    value: eqx.nn.Linear
    back: eqx.nn.Linear

    def __init__(self, width: int, key: PRNGKeyArray) -> None:
        hidden, keys = 2 * width // 3, jax.random.split(key, 3)
        self.gate = _linear(width, hidden, keys[0])
        self.value = _linear(width, hidden, keys[1])
        self.back = _linear(hidden, width, keys[2])

    def __call__(self, h: Float[Array, " width"]) -> Float[Array, " width"]:
        # Products of products would overflow on a wild iterate; this keeps the growth linear.
        z = h * jax.lax.rsqrt(1 + jnp.mean(h**2))
        return h + self.back(jax.nn.silu(self.gate(z)) * self.value(z))


class ResidualMLP(eqx.Module):
    first: eqx.nn.Linear
    blocks: list[_Block]
    last: eqx.nn.Linear

    def __init__(
        self, inputs: int, outputs: int, width: int, blocks: int, key: PRNGKeyArray
    ) -> None:
        first, last, *keys = jax.random.split(key, blocks + 2)
        self.first = _linear(inputs, width, first)
        self.blocks = [_Block(width, key) for key in keys]
        self.last = jax.tree.map(jnp.zeros_like, _linear(width, outputs, last))

    def __call__(self, features: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        h = self.first(features)
        for block in self.blocks:
            h = block(h)
        return self.last(h)
