"""PyBaMM's DFN model of a 5 Ah cell (Chen2020), as it is: current in, voltage out.

It knows nothing of twt.
"""

import functools
import os

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import numpy as np
import pybamm


@functools.cache
def _simulation(model, samples, quick):
    """Built once: the current's samples and the initial state are inputs of the solver."""
    values = pybamm.ParameterValues("Chen2020")
    x_empty, x_full, y_full, y_empty = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    charge, step = pybamm.InputParameter("charge"), pybamm.InputParameter("step")
    hats = pybamm.maximum(0, 1 - abs(pybamm.t / step - pybamm.Vector(np.arange(samples))))
    current = pybamm.InputParameter("current", expected_size=samples)
    values["Current function [A]"] = pybamm.Matrix(np.ones((1, samples))) @ (hats * current)
    for side, empty, full in (("negative", x_empty, x_full), ("positive", y_empty, y_full)):
        most = values[f"Maximum concentration in {side} electrode [mol.m-3]"]
        values[f"Initial concentration in {side} electrode [mol.m-3]"] = most * (
            empty + charge * (full - empty)
        )
    tolerances = {} if quick else {"rtol": 1e-6, "atol": 1e-8}
    solver = pybamm.IDAKLUSolver(output_variables=["Voltage [V]"], **tolerances)
    equations = getattr(pybamm.lithium_ion, model)()
    return pybamm.Simulation(equations, parameter_values=values, solver=solver)


def run(ts, charge, currents, params, model="DFN", quick=False):
    """The voltage from the state of charge `charge`. A positive current discharges.

    `quick` takes PyBaMM's default tolerances and steps over the samples. Its voltage then scatters
    by 1e-5 of its size, which is too much for a solve to 1e-6.
    """
    times = ts - ts[0]
    inputs = {"charge": float(charge), "step": times[1], "current": currents[:, 0]}
    stops = times[[0, -1]] if quick else times
    solution = _simulation(model, len(ts), quick).solve(stops, t_interp=times, inputs=inputs)
    if solution.termination != "final time":
        raise RuntimeError(
            f"The cell stopped at t = {solution.t[-1]:.0f} s: {solution.termination}."
        )
    return solution["Voltage [V]"](times)[:, None], None
