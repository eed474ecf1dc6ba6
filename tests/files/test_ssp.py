"""SSP. Each expected value is worked out by hand from the standard's rules."""

import gc
import pickle
import zipfile
from pathlib import Path

import c_fmus
import pytest
from system_files import (
    binding,
    bound,
    connectors,
    ends,
    gain,
    link,
    packed,
    parameter_set,
    put_fmus,
    ssd,
    system,
    tag,
    two_masses,
)

import twt
from twt._base import limits

pytestmark = pytest.mark.filterwarnings("error")
FIVE = bound(binding({"c": 5}))
TWICE_PLUS_ONE = tag("LinearTransformation", factor=2, offset=1)


def test_an_archive_runs_and_its_files_last_as_long_as_the_system():
    found, grid = twt.fmi.load(two_masses())
    assert grid == twt.Grid(1.0, 500)
    gc.collect()
    assert c_fmus.error_of_masses(twt.solve(pickle.loads(pickle.dumps(found)), grid)) < 1e-3
    unpacked = found.dynamics["a"].path
    del found
    gc.collect()
    assert not unpacked.exists()


@pytest.mark.parametrize("order", [1, -1])
def test_connections_pass_through_nested_systems_in_either_direction(order):
    inner = [link(*("in", "pump.u")[::order], TWICE_PLUS_ONE), link(*("pump.y", "out")[::order])]
    engine = system("engine", [gain("pump")], inner, connectors(**{"in": "input", "out": "output"}))
    outer = [
        link(*("a.y", "engine.in")[::order]),
        link(*("engine.out", "b.u")[::order], TWICE_PLUS_ONE),
    ]
    assert ends(ssd([gain("a", FIVE), engine, gain("b")], outer)) == {
        "a": 5,
        "engine/pump": 11,
        "b": 23,
    }


@pytest.mark.parametrize(
    ("given", "needed", "suppress", "expected"),
    [
        ("m", "cm", None, 1001),
        ("m", "cm", "true", 11),
        ("degC", "K", "false", 557.3),
        ("m", "", None, 11),
    ],
)
def test_units_convert_before_the_transformation(given, needed, suppress, expected):
    both = [
        gain("a", connectors(y=f"output {given}"), FIVE),
        gain("b", connectors(u=f"input {needed}")),
    ]
    connection = link("a.y", "b.u", TWICE_PLUS_ONE, suppressUnitConversion=suppress)
    assert ends(ssd(both, [connection]))["b"] == pytest.approx(expected)


def test_an_fmus_own_units_count_also_across_a_connector_without_one():
    for name, unit, factor in (("Metres", "m", 1), ("Inches", "in", 0.0254)):
        path = c_fmus.build(
            "", output="y = u + 1", feedthrough=True, attributes={p: {"unit": unit} for p in "uy"}
        )
        defined = tag(
            "UnitDefinitions", tag("Unit", tag("BaseUnit", m=1, factor=factor), name=unit)
        )
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(f"{name}.fmu", "w") as new:
            for entry in old.namelist():
                new.writestr(
                    entry, old.read(entry).replace(b"<DefaultExp", f"{defined}<DefaultExp".encode())
                )
    inner = system("s", [gain("b", source="Inches.fmu")], [link("x", "b.u")], connectors(x="input"))
    parts = [gain("a", source="Metres.fmu"), inner]
    assert ends(ssd(parts, [link("a.y", "s.x")]))["s/b"] == pytest.approx(1 + 1 / 0.0254)
    assert ends(ssd(parts, [link("a.y", "s.x", suppressUnitConversion="true")]))["s/b"] == 2
    with pytest.raises(ValueError, match="in 'cm' here, but in 'm' in its FMU"):
        ends(ssd([gain("a", connectors(y="output cm"), source="Metres.fmu")]))


def test_later_beats_earlier_outer_beats_inner_and_params_beat_all():
    own = bound(binding({"c": 1, "i": "Integer 10", "u": 7}), binding({"c": 2, "k": 3}))
    inner = system("s", [gain("a", own)], [], bound(binding({"a.k": 4, "a.i": "Int32 20"})))
    path = ssd(
        [inner], [], bound(binding({"i": "Integer 30", "on": "Boolean true"}, prefix="s.a."))
    )
    assert ends(path) == {"s/a": 4 * 7 + 2 + 30 + 100}
    assert ends(path, params={"s/a": {"k": 0.0, "on": False}}) == {"s/a": 32}


def test_a_systems_parameter_reaches_the_fmus_that_it_is_connected_to():
    links = [link("p", "a.c", TWICE_PLUS_ONE), link("p", "b.u")]
    parts = [gain("a", connectors(c="parameter cm")), gain("b")]
    path = ssd(parts, links, connectors(p="parameter m"), bound(binding({"p": "Real 30 cm"})))
    assert ends(path) == pytest.approx({"a": 61, "b": 0.3})


def test_values_and_mappings_from_files_also_inside_the_fmu():
    Path("my values.ssv").write_text(parameter_set({"length": "Real 2 m", "spare": 9}))
    entry = tag("MappingEntry", TWICE_PLUS_ONE, source="x.length", target="c")
    Path("names.ssm").write_text(tag("ParameterMapping", entry, version="1.0"))
    with zipfile.ZipFile("Gain.fmu", "a") as fmu:
        fmu.writestr("resources/own.ssv", parameter_set({"i": "Integer 1000"}))
    mapping = tag("ParameterMapping", source="names.ssm")
    bindings = bound(
        tag("ParameterBinding", mapping, source="my%20values.ssv", prefix="x."),
        tag("ParameterBinding", source="resources/own.ssv", sourceBase="component"),
    )
    with pytest.warns(UserWarning, match=r"my values.ssv, line 1: twt does not apply.*'x.spare'"):
        assert ends(ssd([gain("a", connectors(c="parameter cm"), bindings)])) == {"a": 1401}


def test_a_name_with_dots_stands_for_all_that_it_spells():
    path = ssd([gain("s.a"), system("s", [gain("a")])], [], bound(binding({"s.a.c": 3})))
    assert ends(path) == {"s_a": 3, "s/a": 3}


def test_a_component_may_be_another_package():
    inner = [gain("a", bound(binding({"k": 2})))], [link("a.y", "out")], connectors(out="output")
    packed("inner.ssp", ssd(*inner, bound(binding({"a.u": 1}))), "Gain.fmu")
    part = gain(
        "s", bound(binding({"a.u": 4})), source="inner.ssp", type="application/x-ssp-package"
    )
    assert ends(ssd([part, gain("b")], [link("s.out", "b.u")])) == {"s/a": 8, "b": 8}


def test_the_step_comes_from_osps_annotation_and_others_are_named():
    step = tag("Algorithm", tag("FixedStepAlgorithm", baseStepSize=0.125))
    notes = (
        tag("Annotation", step, type="com.opensimulationplatform"),
        tag("Annotation", type="org.x"),
    )
    text = Path(ssd([gain("a")])).read_text()
    Path("a.ssd").write_text(
        text.replace("</DefaultExp", tag("Annotations", *notes) + "</DefaultExp")
    )
    with pytest.warns(UserWarning, match="annotations: 'org.x'"):
        assert twt.fmi.load("a.ssd", stop=2.0)[1] == twt.Grid(2.0, 16)


PAIR = [gain("a"), gain("b")]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((PAIR, [link("a.y", "b.u", tag("BooleanMappingTransformation"))]), "4: .*<BooleanMapp"),
        ((PAIR, [link("a.y", "b.u", startIndices="1")]), "4: .*attribute 'startIndices'"),
        ((PAIR, [link("a.y", "b.u", tag("LinearTransformation", facter=2))]), "4: .*'factor'"),
        ((PAIR, [link("a.y", "b.u", tag("LinearTransformation", factor="1,5"))]), "4: .*no number"),
        ((PAIR, [link("a.y", "b.y")]), "4: .*no direction"),
        ((PAIR, [link("a.y", "c.u")]), "4: there is no element 'c'"),
        ((PAIR, [link("a.z", "b.u")]), "4: .*no variable 'z'"),
        ((PAIR, [link("a.y", "b.k")]), "4: twt cannot connect 'k'"),
        ((PAIR, [link("a.y", "b.u"), link("b.y", "b.u")]), "5: 'b.u' already has a source"),
        (([gain("a"), gain("a")],), "3: the name 'a' .* twice"),
        (([gain("a"), tag("SignalDictionaryReference")],), "2: .*<SignalDictionaryReference>"),
        (([gain("a", connectors(y="input"))],), "2: .*its causality in the FMU is output"),
        (([gain("a", bound(binding({"i": 0.5})))],), "2: .*needs an integer"),
        (([gain("a", bound(tag("ParameterBinding")))],), "2: .*either a `source`"),
        (([gain("a", bound(tag("ParameterBinding", source="../x.ssv")))],), "2: .*lies outside"),
        (
            ([gain("a", source="SystemStructure.ssd", type="application/x-ssp-definition")],),
            "1: .*itself",
        ),
        (
            (
                [gain("a", connectors(y="output m")), gain("b", connectors(u="input K"))],
                [link("a.y", "b.u")],
            ),
            "4: twt cannot convert 'm' to 'K'",
        ),
    ],
)
def test_a_fault_is_refused_with_its_file_and_line(parts, message):
    with pytest.raises(ValueError, match=f"^SystemStructure.ssd, line {message}"):
        twt.fmi.load(ssd(*parts))


def test_one_message_lists_all_that_cannot_run():
    put_fmus("..")
    Path("link.fmu").symlink_to("../Gain.fmu")
    Path("text.fmu").write_text("no archive")
    reasons = {
        "../Gain.fmu": "lies outside",
        "%2e%2e/Gain.fmu": "lies outside",
        "link.fmu": "lies outside",
        str(Path("Gain.fmu").absolute()): "absolute path",
        "https://example.invalid/Gain.fmu": "is a URL",
        "none.fmu": "does not exist",
        "text.fmu": "'text.fmu' is not an FMU",
    }
    parts = [gain(f"m{n}", source=source) for n, source in enumerate(reasons)]
    with pytest.raises(ValueError, match="8 of the system's 9") as raised:
        twt.fmi.load(ssd([*parts, gain("me", implementation="ModelExchange"), gain("fine")]))
    lines = str(raised.value).splitlines()[1:]
    for line, reason in zip(lines, [*reasons.values(), "'ModelExchange'"], strict=True):
        assert reason in line


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]>\n<a/>', "line 1: a DOCTYPE"),
        ("<a>\n</b>", "line 2: this is not valid XML"),
        ("<a>" * 300, "nested 200 deep"),
        ("<html/>", "<html> starts no system"),
        ('<SystemStructureDescription version="3.0"/>', "SSP 1 and 2"),
    ],
)
def test_what_is_no_system(text, message):
    Path("a.ssd").write_text(text)
    with pytest.raises(ValueError, match=message):
        twt.fmi.load("a.ssd")


@pytest.mark.parametrize(
    "limit", ["MOST_UNPACKED_BYTES", "MOST_DESCRIPTION_BYTES", "MOST_XML_ELEMENTS"]
)
def test_the_limits_of_an_fmu_hold(limit, monkeypatch):
    path = two_masses()
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(ValueError, match=r"plant.ssp.*limits? (is|are) 10"):
        twt.fmi.load(path)


def test_a_forgotten_wire_gives_a_warning():
    parts = [gain("a", bound(binding({"u": 2})), connectors(u="input"))]
    with pytest.warns(UserWarning, match="line 6: .* has no connection: 'b.u'.$"):
        assert ends(ssd([*parts, gain("b", connectors(u="input"))])) == {"a": 2, "b": 0}


def test_a_value_for_a_connected_input_gives_a_warning():
    path = ssd([gain("a", bound(binding({"c": 1}))), gain("b")], [link("a.y", "b.u")])
    with pytest.warns(UserWarning, match="from its source, .*: b.u"):
        assert ends(path, params={"b": {"u": 5}})["b"] == 1
