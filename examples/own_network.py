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
def fit(network, x0, us):
    def end_states(operator):
        return jax.vmap(lambda x, u: operator(unit, grid.ts()[:2], x, u, None)[1])(x0, us)

    weights, rest = eqx.partition(network, eqx.is_array)
    targets, steps = end_states(twt.RK4("linear")), 1500
    adam = optax.adam(optax.linear_schedule(0.02, 0, steps))

    def update(_, carry):
        weights, state = carry
        slope = jax.grad(lambda w: jnp.mean((end_states(eqx.combine(w, rest)) - targets) ** 2))
        change, state = adam.update(slope(weights), state)
        return optax.apply_updates(weights, change), state

    return eqx.combine(jax.lax.fori_loop(0, steps, update, (weights, adam.init(weights)))[0], rest)


keys = jax.random.split(jax.random.key(0), 4)
x0 = jax.random.uniform(keys[0], (256, 1), minval=-1.2, maxval=1.2)
us = jax.random.uniform(keys[1], (256, 1, 1), minval=-1.5, maxval=1.5)
us = us + jax.random.uniform(keys[2], (256, 2, 1), minval=-0.15, maxval=0.15)
mlp = eqx.nn.MLP(3, 1, width_size=16, depth=1, activation=jnp.tanh, key=keys[3])
network = fit(Network(mlp, twt.learn.Coverage.of(x0, us, None)), x0, us)

system = twt.System(unit, [[1.0], [-0.5]], None, twt.Linear([[0.5, -1.0], [1.0, 0.5]]))
case = twt_verify.Case(system, grid, operator=network, name="leaky units")
