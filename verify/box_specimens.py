"""Three systems of black boxes. The module `"probed"` of each has two states, and a forcing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.integrate
from simulators import OTHER, OWN, stepper

import twt
import twt_verify


class Part(NamedTuple):
    field: Callable
    x0: list
    gain: float = 1.0  # on the other module's output, which is the first state


class BoxSpecimen(NamedTuple):
    probed: Part
    other: Part
    t1: float
    steps: int

    def case(self, run=None, convention="linear", steps=None, tolerance=0.05, **declared):
        """The system with `run` as the probed module. `order` and `resumable` are as in a box."""
        ports = {"inputs": ["u"], "outputs": ["y"]}
        run = run or stepper(self.probed.field, convention=convention)
        modules = {
            "other": twt.BlackBox(
                stepper(self.other.field), "linear", y0=self.other.x0[0], **ports
            ),
            "probed": twt.BlackBox(run, convention, y0=self.probed.x0[0], **ports, **declared),
        }
        wires = {
            "probed.u": twt.Wire("other.y", self.probed.gain),
            "other.u": twt.Wire("probed.y", self.other.gain),
        }
        system = twt.connect(modules, wires, {"probed": self.probed.x0, "other": self.other.x0})
        return twt_verify.Case(system, twt.Grid(self.t1, steps or self.steps), tolerance=tolerance)

    def monolithic(self, ts):
        def field(t, x):
            return [
                *self.probed.field(t, x[:2], [self.probed.gain * x[2]], None),
                *self.other.field(t, x[2:], [self.other.gain * x[0]], None),
            ]

        x0 = self.probed.x0 + self.other.x0
        xs = scipy.integrate.solve_ivp(
            field, ts[[0, -1]], x0, "DOP853", ts, rtol=1e-11, atol=1e-12
        ).y
        return {"probed.y": xs[0], "other.y": xs[2]}


def _mass(push):
    return lambda t, x, u, p: [x[1], OTHER * u[0] - OWN * x[0] + push * np.sin(9 * t)]


def _room(t, x, u, p):
    """Air and wall, in kelvin and seconds, with the sun on the air."""
    return [(u[0] + x[1] - 2 * x[0] + 4 * np.cos(t / 400)) / 600, (x[0] - x[1]) / 1500]


def _duffing(t, x, u, p):
    """Its stiffness varies with the time."""
    return [x[1], u[0] - 0.3 * x[1] - (1 + 0.4 * np.sin(2 * t)) * x[0] - x[0] ** 3]


def _saturating(t, x, u, p):
    return [2 * (np.clip(u[0], -0.4, 0.6) - x[0])]


BOX_SPECIMENS = {
    "masses": BoxSpecimen(Part(_mass(60), [1.0, 0.0]), Part(_mass(0), [0.0, 0.0]), 0.4, 80),
    "rooms": BoxSpecimen(
        Part(_room, [350.0, 347.0]),
        Part(lambda t, x, u, p: [(u[0] - x[0]) / 900], [355.0]),
        3600,
        60,
    ),
    "duffing": BoxSpecimen(Part(_duffing, [1.0, 0.5]), Part(_saturating, [0.0], -1.5), 5.0, 80),
}


def adaptive(field, method="RK45", interpolate=None, **tolerances):
    """A `run` as SciPy's users write it."""

    def run(ts, x0, us, params):
        u = interpolate(ts, us) if interpolate else lambda t: [np.interp(t, ts, us[:, 0])]
        xs = scipy.integrate.solve_ivp(
            lambda t, x: field(t, x, u(t), params), ts[[0, -1]], x0, method, ts, **tolerances
        ).y
        return xs[:1].T, xs[:, -1]

    return run
