"""The calling sequence and every status, as an FMU written in C sees them."""

import copy
import pickle
import shutil
import subprocess
import time
import zipfile
from pathlib import Path

import fmpy
import fmus
import numpy as np
import pytest

from twt.fmi import FMU

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

ENDS, DISCARD, ERROR, FATAL, CRASH, HANG, CHATTY, NO_ROLLBACK, NO_SERIALISING = range(1, 10)
UNDOES, NOISY = 10, 11
VARIABLES = [("u", "input", "continuous"), ("y", "output", "continuous")]
VARIABLES += [("fault", "parameter", "fixed")]
ONES = np.ones((3, 1))


def description(version):
    state, token = ("FMUstate", "guid") if version == 2 else ("FMUState", "instantiationToken")
    element = '<ScalarVariable {}><Real start="0"/></ScalarVariable>'
    element = element if version == 2 else '<Float64 {} start="0"/>'
    variables = "".join(
        element.format(f'name="{a}" valueReference="{n}" causality="{b}" variability="{c}"')
        for n, (a, b, c) in enumerate(VARIABLES)
    )
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="Spy" {token}="spy">
        <CoSimulation modelIdentifier="Spy" canHandleVariableCommunicationStepSize="true"
            canGetAndSet{state}="true" canSerialize{state}="true"/>
        <ModelVariables>{variables}</ModelVariables><ModelStructure/></fmiModelDescription>"""


@pytest.fixture(scope="module", params=[2, 3], ids=["fmi2", "fmi3"])
def spy(request, tmp_path_factory):
    version, folder = request.param, tmp_path_factory.mktemp("spy")
    library = folder / f"Spy{fmpy.sharedLibraryExtension}"
    source = Path(__file__).with_name("spy.c")
    command = ["cc", "-shared", "-fPIC", f"-DVERSION={version}", source, "-o", library]
    subprocess.run(command, check=True)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(folder / "Spy.fmu", "w") as archive:
        archive.write(library, f"binaries/{platform}/{library.name}")
        archive.writestr("modelDescription.xml", description(version))
    return folder / "Spy.fmu"


@pytest.fixture(autouse=True)
def calls(recorded):
    """Returns the calls since it was last asked."""
    return recorded


def with_flag(path, **flags):
    return fmus.rewrite(path, lambda root: root.find("CoSimulation").attrib.update(flags))


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
def test_the_calling_sequence(spy, calls, timeout):
    fmu = FMU(spy, timeout=timeout)
    again = ["Set fault 0"] * (fmpy.read_model_description(spy, False).fmiVersion == "2.0")
    with fmu._session():
        _, x1 = fmu.run([2, 3], None, [[5], [7]], {"fault": 0})
        assert calls() == [
            *("Instantiate", "Set fault 0", "Start 2", *again, "EnterInitializationMode"),
            *("Set u 5", "ExitInitializationMode", "Get", "Get"),  # the output, and the parameter
            *("Set u 5", "DoStep 2 0.5 0", "Set u 7", "DoStep 2.5 0.5 0", "Get", "GetState"),
        ]
        ys, _ = fmu.run([3, 4], x1, [[7], [9]], None)
        assert calls() == [
            "SetState",
            *("Set u 7", "DoStep 3 0.5 0", "Set u 9", "DoStep 3.5 0.5 0", "Get", "GetState"),
        ]
    assert calls() == ["FreeState", "FreeState", "Terminate", "FreeInstance"]
    assert ys.tolist() == [[6], [14]]


def test_forced_replays_never_touch_the_state(spy, calls):
    original = FMU(spy, convention="start")
    fmu = copy.copy(original)
    fmu.resumable = False
    assert pickle.loads(pickle.dumps(fmu.run))([0, 1], None, [[5], [7]], None)[1] is None
    assert calls()[-5:] == ["Set u 5", "DoStep 0 1 1", "Get", "Terminate", "FreeInstance"]
    assert original.resumable


def test_states_and_instances_are_freed_as_they_are_dropped(spy, calls):
    fmu, state = FMU(spy), None
    with fmu._session():
        for start in range(50):
            for _ in range(3):
                _, end = fmu.run([start, start + 0.5, start + 1], state, ONES, None)
            state = end
        trace = calls()
        assert trace.count("Instantiate") - trace.count("FreeInstance") == 1
        assert trace.count("GetState") - trace.count("FreeState") <= 3  # from, to, and the last


def test_a_fixed_step_never_varies_or_drifts(spy, calls):
    fmu, state = FMU(with_flag(spy, canHandleVariableCommunicationStepSize="false")), None
    ts = np.linspace(100, 103, 301)  # at rest, so that no run is repeated as a check
    for n in range(0, 300, 30):
        _, state = fmu.run(ts[n : n + 31], state, np.zeros((31, 1)), None)
    steps = np.array([call.split()[1:3] for call in calls() if "DoStep" in call], float)
    assert len(set(steps[:, 1])) == 1
    assert steps[::2, 0].tolist() == ts[:-1].tolist()
    for x0, times in ((state, [103, 103.02, 103.04]), (None, [0, 1, 3])):
        with pytest.raises(ValueError, match=r"'Spy.fmu' cannot vary its step.*evenly spaced"):
            fmu.run(times, x0, ONES, None)


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
@pytest.mark.parametrize(
    ("fault", "cause", "afterwards"),
    [
        (DISCARD, "discarded the step from t = 1", ["Terminate", "FreeInstance"]),
        (ERROR, "DoStep returned the status 'error' at t = 1", ["FreeInstance"]),
        (FATAL, "DoStep returned the status 'fatal' at t = 1", []),
    ],
    ids=["discard", "error", "fatal"],
)
def test_a_failure_is_reported_with_the_log(spy, calls, timeout, fault, cause, afterwards):
    fmu = FMU(spy, timeout=timeout)
    with fmu._session(), pytest.raises(RuntimeError, match=f"'Spy.fmu' failed.*{cause}") as caught:
        fmu.run([0, 1, 2], None, ONES, {"fault": fault})
    assert str(caught.value).endswith("the valve is sticking\n    the valve is stuck")
    assert len(str(caught.value).splitlines()) < 20
    trace = calls()
    assert trace[trace.index("DoStep 1 0.5 0") + 1 :] == afterwards


def test_a_fatal_error_ends_every_instance_but_not_the_object(spy, calls):
    fmu = FMU(spy)
    with fmu._session():
        _, bystander = fmu.run([0, 1, 2], None, ONES, None)
        with pytest.raises(RuntimeError, match="fatal"):
            fmu.run([0, 1, 2], None, ONES, {"fault": FATAL})
        calls()
        with pytest.raises(ValueError, match="lost when its solve ended or its instance failed"):
            fmu.run([2, 3, 4], bystander, ONES, None)
        assert calls() == []
        assert fmu.run([0, 1, 2], None, ONES, None)[0][-1] == 2
    assert calls().count("FreeInstance") == 1


@pytest.mark.parametrize(("fault", "timeout"), [(ERROR, None), (FATAL, None), (CRASH, 30)])
def test_the_state_before_a_failure_survives_it(spy, fault, timeout):
    fmu = FMU(spy, timeout=timeout)
    with fmu._session():
        _, state = fmu.run([0, 0.25, 0.5], None, ONES, {"fault": fault})
        with pytest.raises(RuntimeError, match="stuck"):
            fmu.run([0.5, 1, 2], state, ONES, None)
    assert fmu.run([0.5, 0.625, 0.75], state, ONES, None)[0][-1] == 0.75


def test_an_fmu_may_end_the_simulation_only_where_the_run_ends(spy):
    fmu, params = FMU(spy, convention="start"), {"fault": ENDS}
    ys, state = fmu.run([0, 1, 2], None, ONES, params)
    assert ys[-1] == 2
    for ts, x0 in (([2, 3, 4], state), ([1, 2, 3], None)):
        with pytest.raises(RuntimeError, match=r"ended the simulation at t = 2\. End the grid"):
            fmu.run(ts, x0, ONES, params)


@pytest.mark.parametrize(
    ("fault", "cause"), [(CRASH, "died of SIGABRT"), (HANG, "did not finish within 0.3 s")]
)
def test_a_crash_or_a_hang_in_a_process_is_an_error(spy, leftovers, fault, cause):
    fmu, began = FMU(spy, timeout=0.3), time.monotonic()
    with fmu._session():
        with pytest.raises(RuntimeError, match=f"(?s)'Spy.fmu' failed.*{cause}.*valve is stuck"):
            fmu.run([0, 1, 2], None, ONES, {"fault": fault})
        assert fmu.run([0, 1, 2], None, ONES, None)[0][-1] == 2
    assert time.monotonic() - began < 10
    assert leftovers() == []


@pytest.mark.parametrize("timeout", [None, 30], ids=["here", "in a process"])
def test_a_healthy_fmu_prints_nothing(spy, capfd, timeout):
    FMU(spy, timeout=timeout).run([0, 1, 2], None, ONES, {"fault": CHATTY})
    assert capfd.readouterr() == ("", "")


def test_an_untrue_flag_for_rollback_names_the_remedy(spy):
    fmu = FMU(spy)
    with pytest.raises(RuntimeError, match=r"GetFMU.tate.*`fmu.resumable = False`"):
        fmu.run([0, 1, 2], None, ONES, {"fault": NO_ROLLBACK})
    fmu.resumable = False
    assert fmu.run([0, 1, 2], None, ONES, {"fault": NO_ROLLBACK})[0][-1] == 2


def test_an_fmu_that_undoes_its_steps_is_refused_once_it_moves(spy):
    fmu, params, us = FMU(spy), {"fault": UNDOES}, np.ones((5, 1))
    _, at_rest = fmu.run([0, 0.5, 1], None, 0 * ONES, params)
    for x0 in (None, at_rest):
        with pytest.raises(RuntimeError, match=r"outputs change.*`fmu.resumable = False`"):
            fmu.run([1, 2, 3, 4, 5], x0, us, params)
    fmu.resumable = False
    assert fmu.run([1, 2, 3, 4, 5], None, us, params)[0][-1] == 4


@pytest.mark.parametrize("fault", [0, NOISY])
def test_other_fmus_pass_that_check_and_take_it_once(spy, calls, fault):
    fmu = FMU(spy)
    for _ in range(2):
        calls()
        fmu.run([1, 2, 3], None, ONES, {"fault": fault})
    assert calls().count("Instantiate") == 1


def test_an_untrue_flag_for_serialising_costs_only_pickling(spy):
    fmu = FMU(spy)
    _, state = fmu.run([0, 1, 2], None, ONES, {"fault": NO_SERIALISING})
    ys, state = fmu.run([2, 3, 4], state, ONES, None)
    assert ys[-1] == 4
    with pytest.raises(pickle.PicklingError, match="cannot serialise"):
        pickle.dumps(state)


def test_a_refusal_to_instantiate(spy, calls):
    path = fmus.rewrite(spy, lambda root: root.attrib.update(guid="x", instantiationToken="x"))
    with pytest.raises(RuntimeError, match=r"(?s)'Spy.fmu'.*returned no instance.*wrong token"):
        FMU(path).run([0, 1, 2], None, ONES, None)
    assert calls() == ["Instantiate"]
