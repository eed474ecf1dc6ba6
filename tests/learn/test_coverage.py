import numpy as np
import pytest

from twt.learn import Coverage

X0 = np.array([[0.0, 5.0], [2.0, 5.0]])
US = np.array([[[0.0], [1.0]], [[-3.0], [-3.0]]])
PARAMS = {"mu": np.array([1.0, 3.0]), "w": np.array([[0.0, 0.1], [0.0, 0.1]], np.float32)}
COVERAGE = Coverage.of(X0, US, PARAMS, starts=[0.0, 10.0])


def outside(x0=X0, us=US, params=PARAMS, starts=None):
    return {name: by for name, _, _, by in COVERAGE.excursions(x0, us, params, starts) if by}


def test_each_quantity_has_its_range():
    assert {name: span for name, span, _, _ in COVERAGE.excursions(X0, US, PARAMS, [0, 1])} == {
        "x0[0]": (0, 2),
        "x0[1]": (5, 5),
        "u[0]": (-3, 1),
        "u[0] per step": (0, 1),
        "params.mu": (1, 3),
        "params.w[0]": (0, 0),
        "params.w[1]": pytest.approx((0.1, 0.1)),
        "t": (0, 10),
    }


def test_the_training_data_are_covered_in_either_precision():
    assert outside(params=PARAMS | {"w": np.array([[0.0, 0.1], [0.0, 0.1]])}) == {}


def test_the_excess_is_a_fraction_of_the_width():
    assert outside(params=PARAMS | {"mu": np.array([2.0, 8.0])}) == {"params.mu": 2.5}
    assert outside(starts=[-1.0, 3.0]) == {"t": 0.1}
    assert outside(us=np.array([[[-3.0], [1.0]]] * 2)) == {"u[0] per step": 3}


def test_a_constant_is_measured_against_its_size():
    assert outside(x0=X0 + np.array([0, 1])) == {"x0[1]": 0.2}


def test_nan_is_never_covered():
    assert outside(x0=X0 * [np.nan, 1]) == {"x0[0]": np.inf}


def test_start_times_matter_only_if_trained_on():
    found = Coverage.of(X0, US, None).excursions(X0, US, None, starts=[50.0, 60.0])
    assert [name for name, *_ in found] == ["x0[0]", "x0[1]", "u[0]", "u[0] per step"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Coverage.of(X0[0], US, None), "must have shapes"),
        (lambda: Coverage.of(X0, US, {"mu": 1.0}), "`params.mu` must have a leading axis of 2"),
        (lambda: Coverage.of(X0, US * np.nan, None), r"u\[0\] hold NaN"),
        (lambda: outside(params={"w": PARAMS["w"]}), r"differ in \['params.mu'\]"),
    ],
)
def test_bad_examples_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
