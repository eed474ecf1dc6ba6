"""The Open Simulation Platform's files."""

from pathlib import Path

import pytest
from system_files import ends, tag

import twt

pytestmark = pytest.mark.filterwarnings("error")


def simulator(name, source="Gain.fmu", stepSize=None, **values):
    each = (tag("InitialValue", tag("Real", value=x), variable=n) for n, x in values.items())
    return "\n" + tag(
        "Simulator", tag("InitialValues", *each), name=name, source=source, stepSize=stepSize
    )


def connection(kind, *ports):
    """A port is `simulator.name`, or `function:name`."""
    group = "Group" * ("Group" in kind)
    each = (
        tag(f"Signal{group}", function=p.split(":")[0], name=p.split(":")[1])
        if ":" in p
        else tag(f"Variable{group}", simulator=p.split(".")[0], name=p.split(".")[1])
        for p in ports
    )
    return "\n" + tag(f"{kind}Connection", *each)


def osp(simulators, connections=(), functions=(), times="<EndTime>1</EndTime>"):
    parts = (
        tag("Simulators", *simulators),
        tag("Functions", *functions),
        tag("Connections", *connections),
    )
    Path("OspSystemStructure.xml").write_text(
        tag("OspSystemStructure", times, *parts, version="0.1")
    )
    return "OspSystemStructure.xml"


def with_groups():
    def group(name, *parts):
        return tag(
            "Generic", *(p if "<" in p else tag("Variable", ref=p) for p in parts), name=name
        )

    groups = group("port", group("takes", "u"), group("gives", "y"))
    groups += group("mate", group("one", "y"), group("other", "u")) + group("flat", "y", "u")
    Path("M_OspModelDescription.xml").write_text(
        tag("OspModelDescription", tag("VariableGroups", groups))
    )


@pytest.mark.parametrize("order", [1, -1])
def test_variables_connect_in_either_order(order):
    links = [connection("Variable", *("a.y", "b.u")[::order])]
    assert ends(osp([simulator("a", c=5), simulator("b", k=2)], links)) == {"a": 5, "b": 10}


def test_groups_pair_by_position():
    with_groups()
    pair = [simulator("a", c=3, k=0.5), simulator("b", k=0.5)]
    found = ends(osp(pair, [connection("VariableGroup", "a.port", "b.mate")]))
    assert found == pytest.approx({"a": 4, "b": 2}, rel=1e-5)
    with pytest.raises(ValueError, match="line 4: the two groups differ"):
        ends(osp(pair, [connection("VariableGroup", "a.port", "b.flat")]))


def test_the_three_functions():
    with_groups()
    functions = [
        tag("LinearTransformation", name="line", factor=2, offset=1),
        tag("Sum", name="sum", inputCount=2),
        tag("VectorSum", name="vectors", inputCount=2, dimension=1),
    ]
    signals = ("a.y", "line:in"), ("line:out", "b.u"), ("a.y", "sum:in[0]"), ("b.y", "sum:in[1]")
    groups = ("b.gives", "vectors:in[0]"), ("c.gives", "vectors:in[1]"), ("vectors:out", "d.takes")
    links = [connection("Signal", *each) for each in (*signals, ("sum:out", "c.u"))]
    links += [connection("SignalGroup", *each) for each in groups]
    found = ends(osp([simulator("a", c=5), *map(simulator, "bcd")], links, functions))
    assert [found[name] for name in "abcd"] == [5, 11, 16, 27]
    with pytest.raises(ValueError, match=r"nothing is connected to 'in' of 'line'"):
        ends(osp([simulator("a")], [], functions))


def test_the_times_and_each_simulators_step():
    times = "<StartTime>1</StartTime><EndTime>2</EndTime><BaseStepSize>0.01</BaseStepSize>"
    path = osp([simulator("a", "Mass.fmu", 0.05), simulator("b", "Mass.fmu", 0.023)], times=times)
    with pytest.warns(UserWarning, match="line 3: twt rounds a step .*: 0.02 for b"):
        system, grid = twt.fmi.load(path)
    assert grid == twt.Grid(2.0, 100, 1.0)
    work = twt.solve(system, grid).work
    assert (work["a"]["steps"], work["b"]["steps"]) == (20, 50)


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match="Give `stop`"):
        twt.fmi.load(osp([simulator("a")], times=""))
    with pytest.raises(ValueError, match=r"line 3: its groups need 'M_OspModelDescription.xml'"):
        twt.fmi.load(osp([simulator("a")], [connection("VariableGroup", "a.port", "a.mate")]))
    with pytest.raises(ValueError, match=r"line 2: the FMU of 'a' has no variable 'kk'"):
        twt.fmi.load(osp([simulator("a", kk=1)]))
    with pytest.raises(ValueError, match="names 'b', which is no FMU"):
        twt.fmi.load(osp([simulator("a")]), params={"b": {}})
