"""Your own Equinox network as the operator: `twt verify examples/own_network.py`.

It learns one step of a leaky unit. Training takes a few seconds, and runs on import.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import twt
import twt_verify

grid = twt.Grid(t1=4.0, steps=40)
unit = twt.Dynamics(lambda t, x, u, p: -x + jnp.tanh(2 * u))
system = twt.System(unit, [[1.0], [-0.5]], None, twt.Linear([[0.5, -1.0], [1.0, 0.5]]))


class Network(twt.AbstractOperator):
    convention = "linear"
    learned = True

    mlp: eqx.nn.MLP
    coverage: twt.learn.Coverage = eqx.field(static=True)

    def __call__(self, dynamics, ts, x0, us, params):
        def step(x, inputs):
            x = x + grid.dt * self.mlp(jnp.concatenate([x, *inputs]))
            return x, x

        x1, xs = jax.lax.scan(step, x0, (us[:-1], us[1:]))
        return jnp.vstack([x0, xs]), x1


@eqx.filter_jit
def fit(network, ts, x0, us, ys, steps=1500):
    def loss(weights):
        operator = jax.vmap(eqx.combine(weights, rest), (None, 0, 0, 0, None))
        return jnp.mean((operator(unit, ts, x0, us, None)[0] - ys) ** 2)

    weights, rest = eqx.partition(network, eqx.is_array)
    adam = optax.adam(optax.linear_schedule(0.02, 0, steps))

    def update(_, carry):
        weights, state = carry
        change, state = adam.update(jax.grad(loss)(weights), state)
        return optax.apply_updates(weights, change), state

    return eqx.combine(jax.lax.fori_loop(0, steps, update, (weights, adam.init(weights)))[0], rest)


# Windows from coupled runs of systems around this one: what a solve will ask of the network.
data = twt.learn.examples(system, grid, 512, twt.learn.Recipe(window=2))
mlp = eqx.nn.MLP(3, 1, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
arrays = (jnp.asarray(each, float) for each in (data.ts, data.x0, data.us, data.ys))
network = fit(Network(mlp, data.coverage), *arrays)
case = twt_verify.Case(system, grid, operator=network, name="leaky units")
