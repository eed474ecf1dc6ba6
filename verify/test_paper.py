"""The paper's claims that hold here, and our differences from it, each on a small case.

Work is bounded from above only, so that a better solver or surrogate fails no test.
Those that the shipped surrogates' own targets cover are in test_surrogates.py.
"""

import dataclasses
import functools

import numpy as np
import pytest

from twt_verify._paper.claims.rules import MARGIN, within
from twt_verify._paper.experiments import (
    contraction,
    depth,
    gradients,
    held_out,
    inverse,
    neurons,
    regularisation,
    sweep,
    validation,
)
from twt_verify._paper.experiments.oscillators import MLP, WHOLE, WINDOWED, Cells, Network
from twt_verify._paper.published import PAPER, table_2

TYPICAL = Network(mu=1.0, coupling=0.5, seed=0)


@functools.cache
def measured(experiment):
    plans = {
        validation: validation.Plan((0.25, 1.0, 2.0), Cells((5.0,), (2.0,), 1)),
        depth: depth.Plan((375, 1500), 1, ("Newton",)),
        contraction: contraction.Plan(Cells((0.5, 3.0), (0.5, 1.25), 1), (20, 200)),
        regularisation: regularisation.Plan((("none", 600), ("probe", 600), ("power", 600)), 1, 1),
    }
    return experiment.run(plans.get(experiment, experiment.QUICK))


def values(experiment, table, key):
    return np.array([record[key] for record in measured(experiment)[table]])


@pytest.mark.slow
def test_the_exact_fixed_point_is_the_coupled_solution():
    assert values(validation, "rows", "error").max() < 1e-10
    assert values(validation, "rows", "feedforward").min() > 0.9


@pytest.mark.slow
def test_a_mismatched_convention_and_picards_count_grow_with_the_coupling():
    assert (np.diff(values(validation, "rows", "mismatched")) > 0).all()
    assert (np.diff(values(validation, "rows", "iterations")) > 0).all()


def test_unlike_the_paper_newton_costs_a_few_picard_solves_and_not_a_hundred():
    picard, newton = values(validation, "cost", "sweeps")
    assert newton < 10 * picard


@pytest.mark.slow
def test_the_multiple_shooting_surrogate_is_more_exact_than_the_papers():
    (row,) = (row for row in measured(held_out)["rows"] if row["surrogate"] == WHOLE)
    assert row["median"] < PAPER["held-out"][MLP]["median"]
    found = sweep.measure(TYPICAL, WHOLE)
    assert found["error"] < table_2(1.0, 0.5) < found["feedforward"] / 10


@pytest.mark.slow
def test_newton_converges_at_a_strong_coupling():
    assert sweep.measure(Network(1.0, 1.5, 0), WHOLE)["error"] < table_2(1.0, 1.5)


@pytest.mark.slow
def test_iterations_do_not_grow_with_the_steps():
    coarse, fine = values(depth, "refined", "iterations")
    assert abs(fine - coarse) <= 1


@pytest.mark.slow
def test_they_grow_more_slowly_than_the_horizon():
    short, long = values(depth, "lengthened", "iterations")
    assert long / short < 1500 / 375


@pytest.mark.slow
def test_the_depth_of_a_whole_trajectory_is_far_below_the_steps():
    found = {each["surrogate"]: each for each in measured(depth)["learned"]}
    for name in (MLP, WHOLE):
        assert found[name]["converged"] and found[name]["sweeps"] < PAPER["depth"]["steps"] / 10


@pytest.mark.slow
def test_the_isolated_operator_roughly_predicts_picards_boundary():
    predicted, observed = (values(contraction, "boundaries", k) for k in ("predicted", "observed"))
    assert predicted[0] < predicted[1] and observed[0] < observed[1]
    assert np.abs(np.log2(predicted / observed)).max() < 1  # one seed; medians are within 25%


@pytest.mark.slow
@pytest.mark.parametrize("mu", [0.5, 1.0, 5.0])
def test_the_multiple_shooting_surrogate_contracts_in_isolation(mu):
    assert max(contraction.isolated_radius(mu, seed)["rho"] for seed in range(5)) < 1


@pytest.mark.slow
def test_picard_returns_to_a_fixed_point_at_which_it_contracts():
    cell = contraction.measure(Network(5.0, 1.0, 0))
    assert cell["rho"] < 0.9 and cell["picard_nearby"]


@pytest.mark.slow
def test_on_samples_the_exact_operator_has_no_spectral_radius():
    (exact,), (early, late) = measured(contraction)["exact"], values(contraction, "power", "rho")
    assert exact["causal"] and exact["rho"] == 0 and exact["gain"] > 10
    assert early > PAPER["contraction"]["exact_rho"] > 10 * late


@pytest.mark.slow
def test_in_the_papers_basis_it_has_about_the_papers():
    found = contraction.truncated_radius(Network(1.0, 1.0, 0))
    assert found["converged"] and within(found["rho"], PAPER["contraction"]["exact_rho"], MARGIN)


@pytest.mark.slow
def test_random_probes_lower_the_frobenius_norm_and_worsen_the_fit():
    for key, sign in (("frobenius", -1), ("held_out", 1)):
        none, probe, _ = values(regularisation, "surrogates", key)
        assert np.sign(probe - none) == sign


@pytest.mark.slow
def test_power_iteration_lowers_rho_most_and_unlike_the_paper_probes_lower_it_too():
    none, probe, power = values(regularisation, "surrogates", "rho")
    assert power < probe < none


@pytest.mark.slow
def test_inside_the_boundary_all_gradients_agree(monkeypatch):
    # At the default tolerance, what Newton leaves over biases the differences by 1e-6.
    tight = dataclasses.replace(gradients.CAPPED_NEWTON, rtol=1e-12)
    monkeypatch.setattr(gradients, "CAPPED_NEWTON", tight)
    monkeypatch.setattr(gradients, "_compiled", functools.cache(gradients._compiled.__wrapped__))
    found = gradients.compare(modules=6, weight=0.1, depth=160)
    assert found["rho"] < 1
    assert max(found["unrolled"], found["neumann"]) < 1e-8
    assert found["differences"] < 1e-6


@pytest.mark.slow
def test_past_it_only_the_implicit_gradient_survives():
    (found,) = measured(gradients)["past"]
    assert found["differences"] < PAPER["gradients"]["past"][0]["differences"] / 10
    assert not (found["unrolled"] < 0.1 or found["neumann"] < 0.1)


@pytest.mark.slow
def test_only_the_unrolled_gradients_memory_grows_with_depth():
    unrolled, implicit = values(gradients, "memory", "bytes").reshape(2, 2)
    assert implicit[1] <= 1.02 * implicit[0] and unrolled[1] > 2 * unrolled[0]


@pytest.mark.slow
def test_the_weights_of_a_ring_are_recovered():
    found = inverse.recover(WINDOWED, "implicit", seed=0)
    assert found["error_before"] > 0.5
    assert found["error"] < PAPER["inverse"]["error"]


@pytest.mark.slow
def test_activity_falls_with_recurrence_and_only_the_fixed_point_follows():
    learned, true = (values(neurons, "rows", f"{key}_activity") for key in ("learned", "true"))
    assert (np.diff(learned) < 0).all() and learned == pytest.approx(true, rel=0.02)
    assert values(neurons, "rows", "feedforward")[-1] > 0.4
