"""Learn PyBaMM's DFN cell, and solve, verify, correct and fit a pack of such cells.

Run `python examples/battery/tutorial.py`. It writes the surrogate, its runs and two plots into the
current folder. docs/battery.md explains each step.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import cell
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure
from pack import GRID, cells, load, pack, plain_pack

import twt
import twt_verify

jax.config.update("jax_enable_x64", True)  # for the gradient; the other solves are so anyway


def timed(function, *arguments, repeats=1, **options):
    """The result, and the median time in seconds."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return result, np.median(seconds)


def currents(solution):
    return solution.ys["ammeter"][..., 0]


def difference(found, expected):
    """Of the worst cell, relative to its current."""
    return (np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)).max()


def learn(system, grid, recipe, pool):
    options = {"checkpoint": "cell.checkpoint", "executor": pool}
    surrogate, seconds = timed(twt.learn.train, system, grid, recipe, **options)
    surrogate.save("cell.safetensors")
    error = surrogate.output_errors["voltage"]
    print(
        f"Learned in {seconds:.0f} s from {surrogate.runs} runs ({surrogate.failed_runs} failed). "
        f"Held out: median {1e3 * error.median:.2f} mV, 95th percentile {1e3 * error.p95:.2f} mV."
    )
    return surrogate


def solve_and_compare(system, grid, surrogate):
    """Solve the pack, and time single cells of PyBaMM on one of the currents that it gives."""
    _, first = timed(twt.solve, system, grid, {"cell": surrogate})
    fast, seconds = timed(twt.solve, system, grid, {"cell": surrogate}, repeats=3)
    count = len(currents(fast))
    print(
        f"{count} cells: {1e3 * seconds / count:.2f} ms each; with compiling, {first:.1f} s in all."
    )
    arguments = fast.ts, system.x0["cell"][0], currents(fast)[0, :, None], None
    exact, _ = cell.run(*arguments)
    print(f"  surrogate: {1e3 * np.sqrt(np.mean((fast.ys['cell'][0] - exact) ** 2)):.2f} mV off")
    for model, quick in (("DFN", False), ("DFN", True), ("SPMe", True)):
        (voltage, _), each = timed(cell.run, *arguments, model, quick, repeats=7)
        print(
            f"  one {'quick ' * quick}{model} run: {1e3 * each:.0f} ms, or "
            f"{each * count / seconds:.0f} times that, and "
            f"{1e3 * np.sqrt(np.mean((voltage - exact) ** 2)):.2f} mV off"
        )
    return fast


def verify(system, grid, surrogate):
    case = twt_verify.Case(system, grid, operator={"cell": surrogate}, tolerance=0.005, name="pack")
    report = twt_verify.verify(case)
    print(report, *(f"Error: {f.value:.3%}" for f in report.findings if "runs" in f.data), sep="\n")
    return report


def correct(system, grid, surrogate, pool):
    fast = twt.solve(system, grid, {"cell": surrogate})
    exact = twt.solve(system, grid, guide={"cell": surrogate}, executor=pool)
    unguided, count = twt.solve(system, grid, executor=pool), len(currents(fast))
    for name, solution in (("guided", exact), ("surrogate", fast), ("unguided", unguided)):
        print(
            f"{count} cells, {name}: {solution.stats['runs'] / count:.1f} runs each, currents "
            f"within {difference(currents(solution), currents(unguided)):.1e} of the unguided."
        )
    return fast, exact


def recover(measured, charges, grid, surrogate):
    """The contact resistances, in milliohm, that explain the `measured` currents."""

    @jax.jit
    @jax.value_and_grad
    def misfit(milliohm):
        solution = twt.solve(pack(milliohm / 1e3, charges), grid, {"cell": surrogate})
        return jnp.mean((1e3 * (currents(solution) - measured)) ** 2)

    guess, bounds = np.full(len(charges), 5.0), [(0.5, 30.0)] * len(charges)
    return scipy.optimize.minimize(misfit, guess, jac=True, method="L-BFGS-B", bounds=bounds).x


def plot_pack(solution):
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots(2, sharex=True)
    for each, key, label in zip(
        axes, ("ammeter", "cell"), ("current (A)", "voltage (V)"), strict=True
    ):
        each.plot(solution.ts / 60, solution.ys[key][..., 0].T, "C0", linewidth=0.3, alpha=0.1)
        each.set(ylabel=label)
    axes[0].plot(solution.ts / 60, load(solution.ts), "k", linewidth=1, label="an equal share")
    axes[0].legend()
    axes[1].set(xlabel="time (min)")
    figure.savefig("pack.png")


def plot_errors(fast, exact, true, found):
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    left.plot(fast.ts / 60, 1e3 * (currents(fast) - currents(exact)).T, "C0", linewidth=0.6)
    left.set(xlabel="time (min)", ylabel="surrogate − DFN (mA)")
    right.axline((7, 7), slope=1, color="0.7")
    right.plot(true, found, "o")
    right.set(xlabel="true resistance (mΩ)", ylabel="recovered (mΩ)")
    figure.savefig("errors.png")


def main():
    large, (resistances, charges) = pack(*cells(1000)), cells(20, seed=1)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        surrogate = learn(large, GRID, twt.learn.Recipe(runs=200), pool)
        plot_pack(solve_and_compare(large, GRID, surrogate))
        verify(large, GRID, surrogate)
        verify(pack(resistances, charges, lambda t: 2 * load(t)), GRID, surrogate)
        fast, exact = correct(pack(resistances, charges), GRID, surrogate, pool)

    plain = twt.solve(plain_pack(resistances, charges), GRID, surrogate, throw=False)
    for name, solution in (("Plain", plain), ("Rearranged", fast)):
        sweeps = solution.stats["sweeps"] / solution.stats["windows"]
        print(f"{name}: {sweeps:.0f} sweeps for each window; converged: {solution.successful}.")

    found = recover(currents(exact), charges, GRID, surrogate)
    print(f"Resistances recovered to within {abs(found - 1e3 * resistances).max():.2f} mΩ.")
    plot_errors(fast, exact, 1e3 * resistances, found)


if __name__ == "__main__":
    main()
