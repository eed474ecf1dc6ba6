import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import DECAY, SHORT, decay

import twt

RATE, NONE = {"rate": 1.0}, twt.Diffusive(0.0)
PAIR = {"a": DECAY, "b": DECAY}


def pair(coupling=lambda t, ys: ys):
    return twt.System(PAIR, {"a": [[1]], "b": [[1]]}, {"a": RATE, "b": RATE}, coupling)


def run(dynamics=DECAY, coupling=NONE):
    return twt.solve(twt.System(dynamics, [[1], [2]], RATE, coupling), SHORT)


def operator(call=lambda self, dynamics, ts, x0, us, params: (us, x0), **declared):
    return type("Mine", (twt.AbstractOperator,), {"__call__": call, **declared})()


def latent():
    return operator(
        lambda self, dynamics, ts, x0, us, params: (0 * us + x0, None), convention="end"
    )


def answering(answer):
    call = lambda self, dynamics, ts, x0, us, params: answer(us, x0)  # noqa: E731
    return twt.solve(decay(), SHORT, operator(call, convention="start"))


MISTAKES = {
    r"`steps`.*at least 1, got 0": lambda: twt.Grid(1.0, 0),
    r"`steps`.*integer.*2.5": lambda: twt.Grid(1.0, 2.5),
    r"`t1`.*later than `t0`": lambda: twt.Grid(0.0, 5),
    r"`t0` and `t1` must be concrete": lambda: jax.jit(lambda t: twt.Grid(t, 5).dt)(1.0),
    r"`convention`.*'cubic'.*'middle'": lambda: twt.RK4("middle"),
    r"`convention`.*'stages'.*'end'": lambda: twt.integrate(decay(), SHORT, "end"),
    r"`substeps`": lambda: twt.RK4(substeps=0),
    r"`field` must be a function": lambda: twt.Dynamics(3),
    r"`dynamics` must be a twt.Dynamics": lambda: twt.System(print, [[1]], None, NONE),
    r"at least one module type": lambda: twt.System({}, {}, {}, NONE),
    r"`x0`.*\(modules, states\).*\(2,\)": lambda: twt.System(DECAY, [1, 2], RATE, NONE),
    r"`x0`.*rectangular": lambda: twt.System(DECAY, [[1], [1, 2]], RATE, NONE),
    r"`x0` must be real": lambda: twt.System(DECAY, [[1j]], RATE, NONE),
    r"`params\['rate'\]`.*3 modules.*\(2,\).*Shared": lambda: decay(rate=[1, 2]),
    r"`coupling` must be a function.*Linear": lambda: twt.System(DECAY, [[1]], RATE, np.eye(1)),
    r"`x0`.*keys \['a', 'b'\].*\['a'\]": lambda: twt.System(PAIR, {"a": [[1]]}, None, NONE),
    r"`operator`.*keys \['a', 'b'\]": lambda: twt.solve(pair(), SHORT, {"c": twt.RK4()}),
    r"`coupling\(t, ys\)`.*keys": lambda: twt.solve(pair(lambda t, ys: ys["a"]), SHORT),
    r"Diffusive couples one module type": lambda: twt.solve(pair(NONE), SHORT),
    r"`coupling\(t, ys\)`.*\(2, inputs\).*\(2,\)": lambda: run(coupling=lambda t, ys: ys[:, 0]),
    r"`W`.*\(modules, modules\)": lambda: twt.Linear([1, 2]),
    r"`W`.*\(2, 2\).*\(3, 3\)": lambda: run(coupling=twt.Linear(np.eye(3))),
    r"`k`.*\(2, 1\).*\(2,\)": lambda: run(coupling=twt.Diffusive([1, 2])),
    r"output`.*x\[:1\]": lambda: run(twt.Dynamics(DECAY.field, lambda t, x, p: x[0])),
    r"field`.*\(1,\), got \(2,\)": lambda: run(twt.Dynamics(lambda t, x, u, p: jnp.ones(2))),
    r"`system` must be a twt.System": lambda: twt.solve(SHORT, decay()),
    r"`operator` must be an instance": lambda: twt.solve(decay(), SHORT, twt.RK4),
    r"`operator.convention`.*None": lambda: twt.solve(decay(), SHORT, operator()),
    r"`operator.basis`": lambda: twt.solve(decay(), SHORT, operator(convention="end", basis=8)),
    r"\(Mine\) must return a pair": lambda: answering(lambda us, x0: us),
    r"`ys` of shape \(11, 1\).*\(10, 1\)": lambda: answering(lambda us, x0: (us[1:], x0)),
    r"`x1` of shape \(1,\), got \(\)": lambda: answering(lambda us, x0: (us, x0[0])),
    r"conflict.*\[8\].*5": lambda: twt.solve(
        decay(), SHORT, operator(convention="end", window=8), window=5
    ),
    r"multiple of.*7 steps": lambda: twt.solve(
        decay(), SHORT, operator(convention="end", window=7)
    ),
    r"`x1 = None` serves for a single": lambda: twt.solve(decay(), SHORT, latent(), window=4),
    r"`window`.*at least 1": lambda: twt.solve(decay(), SHORT, window=0),
    r"`guess`.*\(3, 41, 1\), got \(3, 41\)": lambda: twt.solve(
        decay(), SHORT, guess=np.ones((3, 41))
    ),
    r"`solver` must be": lambda: twt.solve(decay(), SHORT, solver="newton"),
    r"`adjoint` must be": lambda: twt.solve(decay(), SHORT, adjoint=None),
    r"`rtol`.*-1": lambda: twt.Picard(rtol=-1),
    r"`damping`": lambda: twt.Picard(damping=0),
    r"`linear_solver` must be a lineax": lambda: twt.Newton(linear_solver="lu"),
    r"adaptive diffrax solver": lambda: twt.Diffrax("Tsit5"),
    r"`fn` must be a function": lambda: twt.Callback(None, "start"),
    r"one module type.*twt.spectrum": lambda: twt.predict_boundary(pair(), SHORT),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_lists_and_integers_become_float_arrays():
    system = twt.System(DECAY, np.array([[1], [2]]), {"rate": [1, 2.5]}, twt.Diffusive(1))
    assert system.x0.dtype == system.coupling.k.dtype == jnp.float64
    assert system.params["rate"].tolist() == [1, 2.5]


def test_a_latent_state_makes_the_whole_grid_one_window():
    assert twt.solve(decay(), SHORT, latent()).x1 is None
