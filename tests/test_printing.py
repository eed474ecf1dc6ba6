import jax
import jax.numpy as jnp
import numpy as np

import twt

GRID = twt.Grid(2.0, 20)


def decaying(gain):
    return twt.System(
        twt.Dynamics(lambda t, x, u, params: u - x, inputs=["drive"], outputs=["level"]),
        x0=jnp.array([[1.0], [0.0]]),
        coupling=twt.Linear(gain * jnp.eye(2)[::-1]),
    )


def test_a_success():
    solution = twt.solve(decaying(0.5), GRID)
    assert str(solution) == repr(solution)
    first, outputs, work, error = str(solution).splitlines()
    assert first == "Solved from t = 0 to 2, at 21 samples."
    assert outputs == "Outputs: level (2 modules)."
    assert f"{solution.stats['iterations']} iterations" in work
    assert error == "The error is not known: `twt verify` measures it."


def test_boxes_to_a_tolerance():
    box = twt.BlackBox(
        lambda ts, x0, us, params: (np.sin(ts)[:, None] * np.ones(13), None),
        "linear",
        inputs=1,
        outputs=13,
    )
    solution = twt.solve(twt.connect({"source": box}, {"source.u[0]": 1.0}), GRID, tolerance=1e-3)
    _, outputs, work, error = str(solution).splitlines()
    assert outputs.startswith("Outputs: source.y[0], ") and outputs.endswith(" and 7 more.")
    assert f"{solution.stats['runs']} runs" in work
    assert error == f"Estimated error: {float(solution.error):.2g}."


def test_a_failure_says_why():
    solution = twt.solve(decaying(0.5), GRID, solver=twt.Picard(max_steps=1), throw=False)
    assert str(solution).startswith("Failed from t = 0 to 2, at 21 samples.\n")
    assert twt.RESULTS[twt.RESULTS.max_steps_reached] in str(solution)


def test_a_batch_counts_its_failures():
    def solve(gain):
        return twt.solve(decaying(gain), GRID, throw=False)

    batch = jax.vmap(solve)(jnp.array([0.5, jnp.nan, 0.1]))
    assert str(batch).startswith("A batch of 3 solutions, 1 failed.\nOutputs: level")


def test_what_holds_no_numbers_shows_its_fields():
    seen = []
    shapes = jax.eval_shape(lambda: seen.append(repr(s := twt.solve(decaying(0.5), GRID))) or s)
    for text in (*seen, repr(shapes), repr(jax.tree.map(lambda _: None, shapes))):
        assert text.startswith("Solution(")
