"""Parts from which test operators are built."""

import jax
import jax.numpy as jnp

import twt

START, END, LINEAR, CUBIC = map(twt.RK4, ("start", "end", "linear", "cubic"))


def operator(call, convention="cubic", **declared):
    """An operator from `call(dynamics, ts, x0, us, params)`. Its class name gives nothing away."""
    members = {"__call__": lambda self, *args: call(*args), "convention": convention, **declared}
    return type("Operator", (twt.AbstractOperator,), members)()


def later(waveform, samples=1):
    return jnp.concatenate([waveform[:1]] * samples + [waveform[:-samples]])


def earlier(waveform):
    return jnp.concatenate([waveform[1:], waveform[-1:]])


def with_field(dynamics, change):
    return twt.Dynamics(lambda t, x, u, p: change(dynamics.field(t, x, u, p)), dynamics.output)


def stepping(step, dynamics, ts, x0, us, params):
    """March `step(f, x, h)`, where `f(theta, x)` is the field under a linear input."""

    def one(x, span):
        t0, t1, u0, u1 = span
        x = step(
            lambda s, x: dynamics.field(t0 + s * (t1 - t0), x, u0 + s * (u1 - u0), params),
            x,
            t1 - t0,
        )
        return x, x

    x1, xs = jax.lax.scan(one, x0, (ts[:-1], ts[1:], us[:-1], us[1:]))
    return jax.vmap(dynamics.output, (0, 0, None))(ts, jnp.vstack([x0, xs]), params), x1
