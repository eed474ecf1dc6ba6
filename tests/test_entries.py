import jax
import jax.numpy as jnp
import numpy as np
import pytest

from twt._core.operators.entries import bypassing_vectors

BY_ENTRY = {
    "stack": lambda x: jnp.stack([x[1], x[0] * x[-1], x[2]]),
    "array": lambda x: jnp.array([x[2] * x[1], 1.0, x[0]]),
    "unpacked": lambda x: jnp.stack([a * b for a, b in zip(x, [*x][::-1], strict=True)]),
    "slices": lambda x: jnp.concatenate([x[::2], (x[1:][0] ** 2)[None]]),
}
AS_VECTORS = {
    "reversed": lambda x: x[::-1] * x,
    "matrix": lambda x: jnp.stack([x, 2 * x])[1],
    "columns": lambda x: x[:, None][1:, 0].sum() * x,
    "broadcast": lambda x: jnp.full(3, x[1]) + jnp.zeros(3).at[0].set(x[2]),
    "constant": lambda x: jnp.concatenate([np.array([1.0, 2.0]), x[:1]]),
    "nested": lambda x: jax.jit(lambda x: jax.nn.relu(x) * x[0])(x),
}
AT = (2.0, -3.0, 5.0)


def on_scalars(field):
    return lambda *entries: jnp.unstack(field(jnp.stack(entries)))


@pytest.mark.parametrize("name", BY_ENTRY | AS_VECTORS)
def test_values_and_derivatives_are_unchanged(name):
    plain, at = on_scalars((BY_ENTRY | AS_VECTORS)[name]), jnp.unstack(jnp.array(AT))
    for transform in (lambda fn: fn, lambda fn: jax.jacrev(fn, (0, 1, 2))):
        found, expected = transform(bypassing_vectors(plain))(*at), transform(plain)(*at)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", ["stack", "array", "slices"])
def test_the_reverse_pass_does_not_pad(name):
    def pads(fn):
        gradient = jax.jit(jax.grad(lambda at: sum(fn(*at))))
        return "stablehlo.pad" in gradient.lower(jnp.unstack(jnp.array(AT))).as_text()

    assert pads(on_scalars(BY_ENTRY[name]))
    assert not pads(bypassing_vectors(on_scalars(BY_ENTRY[name])))
