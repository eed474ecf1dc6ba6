"""Cases in which a module's own step or its declarations are at fault."""

import c_fmus
import numpy as np
from simulators import OTHER, OWN

import twt
import twt_verify
from benchmarks.switching import thermostat

DECLARATION_FAULTS = {}


def declaration_fault(cause, check):
    def add(make):
        DECLARATION_FAULTS[make.__name__] = cause, check, make
        return make

    return add


def ticking_mass(step, read=lambda a, b: (a + b) / 2):
    """One of the two masses, exact over whole steps, which holds `read` of a step's two samples."""
    w = OWN**0.5

    def run(ts, state, us, params):
        (x, v, ticks), ys = state, [state[0]]
        for end, a, b in zip(ts[1:], us[:, 0], us[1:, 0], strict=False):
            rest = OTHER / OWN * read(a, b)
            while (ticks + 1) * step <= end + 1e-9:
                c, s = np.cos(w * step), np.sin(w * step)
                x, v = rest + (x - rest) * c + v * s / w, v * c - (x - rest) * w * s
                ticks += 1
            ys.append(x)
        return np.array(ys)[:, None], (x, v, ticks)

    return run


def masses(run, convention="nearest", **declared):
    box = twt.BlackBox(run, convention, inputs=["u"], outputs=["y"], **declared)
    x0 = {"a": (1.0, 0.0, 0), "b": (0.0, 0.0, 0)}
    return twt.connect({"a": box, "b": box}, {"a.u": "b.y", "b.u": "a.y"}, x0)


def _case(system, steps, end=1.0):
    return twt_verify.Case(system, twt.Grid(end, steps), tolerance=0.01)


@declaration_fault("declaration", "internal_step")
def step_of_a_box_undeclared():
    return _case(masses(ticking_mass(0.01)), 400)


@declaration_fault("declaration", "internal_step")
def step_of_an_fmu_undeclared():
    tick = "for (; (ticks + 1) / 60 <= t + h + 1e-9; ticks++) SWING(1.0 / 60)"
    return _case(c_fmus.two_masses(c_fmus.mass(tick)), 60)


@declaration_fault("declaration", "discrete_outputs")
def switch_undeclared():
    return _case(thermostat(discrete=()), 300, 3.0)


@declaration_fault("declaration", "declared_values")
def default_that_the_binary_lacks():
    path = c_fmus.build("y += h * k * u", parameters={"k": 0.0}, attributes={"k": {"start": 2.0}})
    return _case(twt.connect({"m": twt.fmi.FMU(path)}, {"m.u": np.sin}), 20)


@declaration_fault("own_step", "error_budget")
def own_step_too_long():
    return _case(masses(ticking_mass(0.01, lambda a, b: a), "start", step=0.01), 100)


def stale_mass(step):
    """Its input acts a sixth of a step late, as in RK4 with the last step's derivative."""
    tick = f"double now = u; u = (5 * now + ticks) / 6; SWING({step}) ticks = u = now"
    return c_fmus.mass(tick, initialise="ticks = u", experiment={"stepSize": step})


@declaration_fault("own_step", "error_budget")
def input_late_within_a_step():
    """Coarser exchanges alone would put its error at a quarter of the tolerance."""
    return _case(c_fmus.two_masses(stale_mass(0.002)), 250)
