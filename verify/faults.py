"""The catalogue of seeded faults: operators that are each wrong in one way."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import twt
import twt_verify
from specimens import SPECIMENS
from twt_verify._registry import run
from twt_verify._trial import Trial

START, END, LINEAR, CUBIC = map(twt.RK4, ("start", "end", "linear", "cubic"))
TIME_DEPENDENT = ("spiking", "forced", "two_types")


class Fault(NamedTuple):
    cause: str
    operator: twt.AbstractOperator
    specimens: tuple
    vary: object

    def case(self, name):
        specimen = SPECIMENS[name]
        options = {"system": specimen.build(), "grid": specimen.grid} | self.vary(specimen)
        return twt_verify.Case(**options, operator=self.operator, name=name)


def root(case):
    """The first failure, which is what `report.causes` starts with. Later checks need not run."""
    trial = Trial(case, seed=0)
    findings = (run(trial, check) for check in twt_verify.checks())
    return next((finding for finding in findings if finding.status == "fail"), None)


FAULTS = {}
_trios = itertools.cycle(itertools.combinations(SPECIMENS, 3))


def operator(call, convention="cubic", **declared):
    """An operator from `call(dynamics, ts, x0, us, params)`. Its class name gives nothing away."""
    members = {"__call__": lambda self, *args: call(*args), "convention": convention, **declared}
    return type("Operator", (twt.AbstractOperator,), members)()


def fault(cause, convention="cubic", on=None, vary=lambda specimen: {}, **declared):
    def add(call):
        made = operator(call, convention, **declared)
        FAULTS[call.__name__] = Fault(cause, made, on or next(_trios), vary)
        return call

    return add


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


@fault("convention", "start")
def samples_at_the_end(*args):
    return END(*args)


@fault("convention", "end")
def samples_at_the_start(*args):
    return START(*args)


@fault("convention")
def interpolates_only_linearly(*args):
    return LINEAR(*args)


@fault("convention", "start", learned=True)
def learned_from_data_sampled_at_the_end(*args):
    return END(*args)


@fault("delay", "start")
def input_a_sample_late(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, later(us), params)


@fault("delay")
def input_a_fifth_of_a_step_late(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, 0.8 * us + 0.2 * later(us), params)


@fault("delay")
def output_two_samples_late(*args):
    ys, x1 = CUBIC(*args)
    return later(ys, 2), x1


@fault("dynamics")
def input_sign(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, -us, params)


@fault("dynamics", "start")
def input_gain_off_by_a_thousandth(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, 1.001 * us, params)


@fault("dynamics")
def clipped_input(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, jnp.clip(us, -0.3, 0.3), params)


@fault("dynamics", "linear")
def parameters_in_other_units(dynamics, ts, x0, us, params):
    return LINEAR(dynamics, ts, x0, us, jax.tree.map(lambda p: 1.02 * p, params))


@fault("dynamics")
def output_gain(*args):
    ys, x1 = CUBIC(*args)
    return 1.001 * ys, x1


@fault("order", "linear")
def euler_on_the_mean_input(*args):
    return stepping(lambda f, x, h: x + h * f(0.5, x), *args)


@fault("order", "linear")
def heun_with_a_short_predictor(*args):
    return stepping(lambda f, x, h: x + h / 2 * (f(0, x) + f(1, x + h / 2 * f(0, x))), *args)


@fault("order", "start", vary=lambda specimen: {"tolerance": 1e-4})
def grid_too_coarse(*args):
    return START(*args)


@fault("time")
def fixed_step(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts[0] + 0.03 * jnp.arange(len(ts)), x0, us, params)


@fault("time", on=TIME_DEPENDENT)
def clock_restarts(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts - ts[0], x0, us, params)


@fault("time", "start", on=TIME_DEPENDENT)
def clock_stands_still(dynamics, ts, x0, us, params):
    frozen = twt.Dynamics(lambda t, x, u, p: dynamics.field(ts[0], x, u, p), dynamics.output)
    return START(frozen, ts, x0, us, params)


@fault("handover")
def end_state_a_step_stale(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, us, params)[0], CUBIC(dynamics, ts[:-1], x0, us[:-1], params)[1]


@fault("handover", "start")
def end_state_is_the_start(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, us, params)[0], x0


@fault("handover")
def last_state_forgotten(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0.at[-1].set(0), us, params)


@fault("precision")
def float32_inside(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0.astype("float32"), us.astype("float32"), params)


@fault("precision", "start")
def input_rounded(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, us.round(5), params)


@fault("precision")
def outputs_in_half_precision(*args):
    ys, x1 = CUBIC(*args)
    return ys.astype("float16"), x1


def on_host(fn, value):
    shape = jax.ShapeDtypeStruct(value.shape, value.dtype)
    return jax.pure_callback(lambda a: fn(np.asarray(a)), shape, value, vmap_method="expand_dims")


_noise, _calls = np.random.default_rng(0), itertools.count()


@fault("nondeterminism")
def noise_from_the_host(dynamics, ts, x0, us, params):
    return CUBIC(
        dynamics, ts, x0, on_host(lambda u: u + _noise.normal(0, 1e-6, u.shape), us), params
    )


@fault("nondeterminism", "start")
def state_kept_between_calls(dynamics, ts, x0, us, params):
    return START(dynamics, ts, on_host(lambda x: x + 1e-9 * next(_calls), x0), us, params)


@fault("nondeterminism")
def noise_drawn_while_tracing(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, us + _noise.normal(0, 1e-3, us.shape), params)


@fault("nonfinite")
def root_of_a_negative_input(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, jnp.sqrt(us) ** 2, params)


@fault("nonfinite", "start")
def unguarded_branch(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, jnp.where(us > 0, jnp.sqrt(us) ** 2, us), params)


@fault("nonfinite")
def norm_of_zero(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0 + jnp.linalg.norm(x0 - x0), us, params)


def with_slope(slope, value):
    return slope * value + jax.lax.stop_gradient((1 - slope) * value)


@fault("derivative")
def parameters_stopped(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, us, jax.lax.stop_gradient(params))


@fault("derivative", "start")
def input_slope_off_by_a_hundredth(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, with_slope(1.01, us), params)


@jax.custom_vjp
def halved_in_reverse(value):
    return value


halved_in_reverse.defvjp(lambda value: (value, None), lambda _, cotangent: (cotangent / 2,))


@fault("derivative")
def wrong_reverse_rule(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, halved_in_reverse(us), params)


@fault("derivative")
def wrong_transpose(dynamics, ts, x0, us, params):
    same = jax.lax.custom_linear_solve(lambda v: v, us, lambda _, b: b, lambda _, b: b[::-1])
    return CUBIC(dynamics, ts, x0, same, params)


@fault("causality", "end")
def input_a_sample_early(dynamics, ts, x0, us, params):
    return END(dynamics, ts, x0, earlier(us), params)


@fault("causality")
def input_mixed_with_the_windows_mean(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, 0.98 * us + 0.02 * us.mean(0), params)


@fault("causality", "linear")
def input_smoothed_both_ways(dynamics, ts, x0, us, params):
    return LINEAR(dynamics, ts, x0, (later(us) + 2 * us + earlier(us)) / 4, params)


@fault("causality", "start")
def output_a_sample_early(*args):
    ys, x1 = START(*args)
    return earlier(ys), x1


def projected(n):
    basis = twt.Chebyshev(n)

    def call(dynamics, ts, x0, us, params):
        ys, x1 = CUBIC(dynamics, ts, x0, basis.decode(us, len(ts)), params)
        return basis.encode(ys), x1

    return call


@fault("representation", basis=twt.Chebyshev(2), window=100)
def two_coefficients(*args):
    return projected(2)(*args)


@fault(
    "representation", basis=twt.Chebyshev(3), learned=True, vary=lambda s: {"window": s.grid.steps}
)
def three_learned_coefficients_for_the_whole_horizon(*args):
    return projected(3)(*args)


class Trained(NamedTuple):
    """Stands for a `Coverage` of any module type: wide, but for the one quantity that is narrow."""

    narrow: str

    def excursions(self, *examples):
        ranges = twt.learn.Coverage.of(*examples).ranges
        ranges = [
            (n, lo, (lo + hi) / 2 - 1e-3) if self.narrow in n else (n, lo, hi)
            for n, lo, hi in ranges
        ]
        return twt.learn.Coverage(tuple(ranges)).excursions(*examples)


@fault("coverage", learned=True, coverage=Trained("u[0]"))
def trained_on_weaker_drives(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, jnp.tanh(us), params)


@fault("coverage", learned=True, coverage=Trained("x0"))
def trained_on_other_states(dynamics, *args):
    return CUBIC(with_field(dynamics, jnp.tanh), *args)


@fault("accuracy", learned=True, coverage=Trained("nothing"))
def underfitted(dynamics, *args):
    return CUBIC(with_field(dynamics, lambda rate: 0.85 * rate), *args)


@fault("accuracy", learned=True)
def biased(dynamics, *args):
    return CUBIC(with_field(dynamics, lambda rate: rate + 0.3), *args)


@fault("contraction", "end", vary=lambda specimen: {"system": specimen.overdriven()})
def same_instant_gain_above_one(*args):
    return END(*args)


@fault(
    "contraction",
    vary=lambda s: {"system": s.build(3.0), "window": 64, "solver": twt.Picard(max_steps=8)},
)
def window_too_long_for_its_budget(*args):
    return CUBIC(*args)


@fault("contraction", learned=True, vary=lambda specimen: {"solver": twt.Picard()})
def learned_gain_on_ripples(dynamics, ts, x0, us, params):
    ys, x1 = CUBIC(dynamics, ts, x0, us, params)
    return ys.at[2:-2].add(jnp.diff(us[:, :1], 4, axis=0)), x1
