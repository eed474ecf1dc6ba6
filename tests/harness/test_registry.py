import pytest
from oracles import DECAY, SHORT, decay

import twt
import twt_verify
from twt_verify import Case, Measurement
from twt_verify._checks import registry
from twt_verify._evidence import context

CASE = Case(decay(), SHORT, name="decay")


def keep_only(monkeypatch, *names):
    monkeypatch.setattr(registry, "_BUILT_IN", {name: registry._BUILT_IN[name] for name in names})


def test_a_users_checks(monkeypatch):
    keep_only(monkeypatch)

    @twt_verify.register("dynamics")
    def raises(case):
        raise KeyError("mass")

    @twt_verify.register("energy")
    def too_many_steps(case):
        """The grid is short."""
        return Measurement(case.grid.steps, 10, "Too many.")

    @twt_verify.register("order")
    def does_not_apply(case):
        raise twt_verify.Skip("Not here.")

    @twt_verify.register("order")
    def enough_steps(case):
        return Measurement(case.grid.steps, 10, at_least=True)

    @twt_verify.register("order")
    def returns_nothing(case):
        pass

    report = twt_verify.verify(CASE)
    assert [each.status for each in report.findings] == ["fail", "fail", "skip", "pass", "fail"]
    assert [each.message for each in report.findings[:3]] == [
        "KeyError: 'mass'",
        "Too many.",
        "Not here.",
    ]
    assert (report.passed, report.causes) == (False, ["error", "energy"])
    assert twt_verify.checks()[1].summary == "The grid is short."
    assert "energy (too_many_steps): Too many." in repr(report)


def test_nan_never_passes():
    assert not Measurement(float("nan"), 1).passed
    assert not Measurement(float("nan"), 1, at_least=True).passed


def test_a_black_boxs_error_is_the_finding(monkeypatch):
    keep_only(monkeypatch, "finite", "jax_build")

    def broken(ts, x0, us, params):
        raise OSError("licence server is down")

    failed, passed = twt_verify.verify(
        Case(decay(), SHORT, operator=twt.Callback(broken, "start"))
    ).findings
    assert failed.message == "OSError: licence server is down"
    assert passed.status == "pass"


def test_a_large_case_is_checked_in_a_stated_part(monkeypatch):
    keep_only(monkeypatch, "jax_build")
    monkeypatch.setattr(context, "MOST_VALUES", 3 * 45)
    assert "first 40 of 1000 steps" in twt_verify.verify(Case(decay(), twt.Grid(25.0, 1000))).scope


def test_a_blow_up_is_a_failure_and_no_error(monkeypatch):
    keep_only(monkeypatch, "converges", "error_budget")
    system = twt.System(DECAY, [[2.0]], {"rate": 0.0}, lambda t, ys: ys**2)
    failed, skipped = twt_verify.verify(Case(system, SHORT)).findings
    assert (failed.status, skipped.status) == ("fail", "skip")
    assert "The solve fails in window" in failed.message


def order(case):
    pass


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Case(decay(), SHORT, tolerance=0), "`tolerance`"),
        (lambda: Case(decay(), SHORT, name=3), "`name`"),
        (lambda: Case(decay(), SHORT, solver=twt.Picard), "`solver`"),
        (lambda: Case(decay(), SHORT, window=0), "`window`"),
        (lambda: Case(decay(), SHORT, operator=print), "`operator`"),
        (lambda: twt_verify.verify(decay()), "`case` must be"),
        (lambda: twt_verify.register(order), "needs a cause"),
        (lambda: twt_verify.register("order")(order), "already named"),
        (lambda: twt_verify.parametrize_with_checks([decay()]), "`cases`"),
        (
            lambda: twt_verify.parametrize_with_checks([CASE], expected_failures={"ordr": ""}),
            "ordr",
        ),
        (lambda: twt_verify.strategies.cases(decay()), "`like`"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
