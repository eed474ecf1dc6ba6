"""What is loaded and started. Each test has an interpreter of its own."""

import subprocess
import sys
import textwrap


def run(code, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(code), *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_subpackages_load_on_first_use():
    run("""
        import sys
        import twt

        assert not {"optax", "fmpy", "twt.learn", "twt.fmi", "twt.systems"} & set(sys.modules)
        assert {"fmi", "learn", "systems"} <= set(dir(twt)) and not hasattr(twt, "lean")
        from twt import *
        assert learn.Recipe is twt.learn.Recipe and fmi.FMU and systems.van_der_pol
    """)


def test_black_boxes_start_no_backend(tmp_path):
    code = """
        import concurrent.futures, os, pickle, sys
        os.environ["JAX_PLATFORMS"] = "none_such"  # so that starting a backend raises
        import jax.numpy as jnp, numpy as np, pytest, scipy.sparse, twt

        def lag(ts, x, us, params):
            xs = x + np.append(0, np.cumsum(np.diff(ts) * params["k"][0] * us[:-1, 0]))
            return xs[:, None], xs[-1]

        box, params = twt.BlackBox(lag, "start", inputs=["u"], outputs=["y"]), {"k": [1.0]}
        W, grid = np.array([[-1.0, 1.0], [1.0, -1.0]]), twt.Grid(1.0, 20)
        couplings = twt.Diffusive(2), twt.Linear(W), twt.Linear(scipy.sparse.csr_array(W))
        for coupling in (*couplings, lambda t, ys: W @ ys):
            system = twt.System(box, [1.0, -1.0], twt.Shared(params), coupling)
            if isinstance(coupling, twt.Diffusive | twt.Linear):
                system = pickle.loads(pickle.dumps(system))
            with concurrent.futures.ThreadPoolExecutor() as executor:
                solution = twt.solve(system, grid, executor=executor)
            assert solution.successful and abs(solution["y"][0, -1] - 0.9**20) < 1e-5

        wires = {"a.u": twt.Wire("a.y", -2.0), "b.u": twt.Signal([0, 1], [0, 1])}
        modules = {"a": box, "b": box}
        system = twt.connect(modules, wires, {"a": 1.0, "b": 0.0}, dict.fromkeys("ab", params))
        twt.solve(system, grid, solver=twt.Picard()).to_csv(sys.argv[1])
        failed = twt.solve(system, grid, solver=twt.Picard(max_steps=0), throw=False)
        assert not failed.successful and "max_steps" in twt.RESULTS[failed.result] + repr(failed)
        with pytest.raises(RuntimeError, match="none_such"):
            jnp.zeros(1)
    """
    run(code, tmp_path / "outputs.csv")
