"""Opening an FMU: its ports, its parameters, and the files that are refused."""

import math
import sys
import zipfile
from xml.etree.ElementTree import SubElement, fromstring

import fmpy
import fmus
import numpy as np
import pytest

import twt
from twt.fmi import FMU

GEARBOX = """
    def declare_all(self):
        self.declare("speed", "input", 2.5)
        self.declare("gear", "input", 1)
        self.declare("engaged", "input", True)
        self.declare("demand", "input", 0.0, "discrete")
        self.declare("note", "input", "")
        self.declare("angle", "output", 3.0)
        self.declare("shown", "output", 0, calculate=lambda: self.gear)
        self.declare("driving", "output", False, calculate=lambda: self.engaged)
        self.declare("work", "local", 0.0)
        self.declare("ratio", "parameter", 1.0, "tunable")
        self.declare("teeth", "parameter", 10)
        self.declare("reverse", "parameter", False)
        self.declare("maker", "parameter", "")
        self.declare("code", "local", 0, calculate=self.encode)

    def encode(self):
        return (self.teeth + 100 * len(self.maker + self.note)) * (-1 if self.reverse else 1)

    def do_step(self, time, step):
        self.angle += step * self.ratio * self.speed * self.gear * self.engaged
        self.work += step * self.demand
        return True
"""

MIXER = """
    def declare_all(self):
        import numpy
        self.u, self.y, self.k = [1.0, 2.0, 3.0], [0.0] * 6, [1.0, 1.0]
        for name, causality, sizes in (("u", "input", "3"), ("y", "output", "23"),
                                       ("k", "parameter", "2")):
            variable = fmi.Float64(
                name,
                causality=fmi.Fmi3Causality[causality],
                dimensions=[fmi.Dimension(start=size) for size in sizes],
                getter=lambda name=name: getattr(self, name),
                setter=lambda value, name=name: setattr(self, name, value),
            )
            self.register_variable(variable)

    def do_step(self, time, step):
        self.y = [k * u for k in self.k for u in self.u]
        return True
"""


@pytest.fixture
def gearbox(version):
    return fmus.build("Gearbox", GEARBOX, version=version)


def test_the_default_ports(gearbox):
    fmu = FMU(gearbox)
    assert isinstance(fmu, twt.BlackBox)
    assert fmu.inputs == ("speed", "gear", "engaged", "demand")
    assert fmu.outputs == ("angle", "shown", "driving")
    assert fmu.y0.tolist() == [3, 0, 0]
    assert fmu._discrete_inputs() == {"gear", "engaged", "demand"}
    assert fmu._start_values({"gear": 4}) == {"speed": 2.5, "gear": 4, "engaged": 1, "demand": 0}
    box = twt.BlackBox(print, "start", inputs=1, outputs=1)
    assert {name for name in set(dir(fmu)) - set(dir(box)) if name[0] != "_"} == {"path"}


def test_discrete_inputs_are_held_and_whole_ones_rounded(gearbox):
    fmu = FMU(gearbox, outputs=["angle", "shown", "driving", "work"])
    us = [[1, 1.9, 0.9, 0.25], [3, 3.2, 0.1, 0.5], [5, 7, 1, 9]]
    ys, _ = fmu.run([0, 1, 2], None, us, None)
    assert ys.tolist() == [[3, 2, 1, 0], [7, 2, 1, 0.25], [7, 3, 0, 0.75]]
    assert FMU(gearbox, inputs=["demand"]).convention == "start"


def test_params_of_every_type(gearbox):
    fmu = FMU(gearbox, inputs=[], outputs=["code", "angle"])
    params = {"teeth": np.int64(7), "reverse": True, "maker": "Zoë", "note": "ab", "speed": 4}
    ys, _ = fmu.run([0, 1], None, np.empty((2, 0)), params | {"angle": np.float32(0.5)})
    assert ys.tolist() == [[-507, 0.5], [-507, 4.5]]


def test_only_a_tunable_parameter_may_change_on_the_way(gearbox):
    fmu, us = FMU(gearbox, inputs=[], outputs=["angle"]), np.empty((2, 0))
    _, state = fmu.run([0, 1], None, us, {"teeth": 3})
    assert fmu.run([1, 2], state, us, {"teeth": 3, "ratio": 2})[0][-1] == 3 + 2.5 + 5
    with pytest.raises(ValueError, match="cannot change 'teeth' after initialisation"):
        fmu.run([1, 2], state, us, {"teeth": 4})


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"ration": 1.0}, ValueError, "no variable 'ration'.*Did you mean 'ratio'"),
        ({"code": 1}, ValueError, "'code'.*calculated"),
        ({"ratio": "2"}, TypeError, "a number for 'ratio'"),
        ({"ratio": [1, 2]}, TypeError, "a number for 'ratio'"),
        ({"ratio": math.nan}, TypeError, "a number for 'ratio'"),
        ({"teeth": 2.5}, TypeError, "an integer.*for 'teeth'"),
        ({"teeth": 2**31}, TypeError, "an integer.*for 'teeth'"),
        ({"reverse": 2}, TypeError, "True or False"),
        ({"maker": 1}, TypeError, "a string"),
        ([1.0], TypeError, "a dict"),
    ],
)
def test_bad_params(gearbox, params, error, message):
    with pytest.raises(error, match=f"'Gearbox.fmu' of module 'box'.*{message}"):
        FMU(gearbox)._check_params(params, "module 'box'")


def test_an_array_has_a_port_for_each_element():
    path = fmus.build("Mixer", MIXER, version=3)
    whole = FMU(path)
    assert whole.inputs == ("u[1]", "u[2]", "u[3]")
    assert whole.outputs == ("y[1,1]", "y[1,2]", "y[1,3]", "y[2,1]", "y[2,2]", "y[2,3]")
    ys, _ = whole.run([0, 1], None, [[4, 5, 6]] * 2, {"k": [1, 10]})
    assert ys[-1].tolist() == [4, 5, 6, 40, 50, 60]
    part = FMU(path, inputs=["u[2]"], outputs=["y[2,3]", "y[2,2]", "y[1,1]"])
    ys, _ = part.run([0, 1], None, [[7]] * 2, {"k[2]": 10, "u[3]": 8})
    assert ys[-1].tolist() == [80, 70, 1]


def test_feedthrough_follows_the_chosen_ports(version):
    wheel = fmus.wheel(version=version)
    assert FMU(wheel).feedthrough  # `force` declares nothing
    assert FMU(wheel, outputs=["speed"]).feedthrough  # nor can a local variable
    assert not FMU(wheel, outputs=["position"]).feedthrough
    assert not FMU(wheel, inputs=[]).feedthrough

    def declare(root):  # `body_speed` is the first variable
        next(root.iter("Unknown" if version == 2 else "Output")).set(
            "dependencies", f"{3 - version}"
        )

    declared = fmus.rewrite(wheel, declare)
    assert FMU(declared, inputs=["body_speed"]).feedthrough
    assert not FMU(declared, inputs=["road"]).feedthrough


def test_units_bounds_and_nominals_may_come_from_a_declared_type(version):
    def edit(root):
        attributes = 'unit="mm" min="-2" nominal="5"'
        text = f'<SimpleType name="Gap"><Real {attributes}/></SimpleType>'
        text = text if version == 2 else f'<Float64Type name="Gap" {attributes}/>'
        SubElement(root, "TypeDefinitions").append(fromstring(text))
        SubElement(root, "DefaultExperiment", stopTime="3", stepSize="1e-2")
        variable = root.find("ModelVariables")[0]
        variable = variable[0] if version == 2 else variable
        del variable.attrib["unit"]
        variable.set("declaredType", "Gap")

    plain = fmus.mass(version=version, unit="mm")
    fmu = FMU(fmus.rewrite(plain, edit), outputs=["position", "speed"])
    assert fmu._unit("other") == fmu._unit("position") == ("mm", (0, 1, 0, 0, 0, 0, 0, 0), 1e-3, 0)
    assert fmu._unit("speed") is None
    assert (fmu._bounds(), fmu._nominals()) == ({"other": (-2, math.inf)}, {"other": 5})
    assert fmu._default_experiment() == (None, 3, 0.01)
    assert FMU(plain)._nominals() == {"other": None}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": ["sped"]}, "'Gearbox.fmu' has no variable 'sped'.*Did you mean 'speed'"),
        ({"outputs": ["Angle"]}, "Did you mean 'angle'"),
        ({"inputs": ["ratio"]}, "no input 'ratio'.*in `params`"),
        ({"outputs": ["maker"]}, "'maker'.*String"),
        ({"outputs": "angle"}, "list of names"),
        ({"inputs": 2}, "list of the FMU's variables"),
        ({"convention": "linear"}, "holds its inputs.*'nearest'"),
        ({"step": 0}, "`step` must be a positive number"),
        ({"tolerance": "tight"}, "`tolerance` must be a positive number"),
        ({"y0": [1, 2]}, "each of the 3 outputs"),
        ({"timeout": 0}, "positive number of seconds"),
        ({"timeout": "1"}, "positive number of seconds"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        FMU(fmus.build("Gearbox", GEARBOX, version=2), **arguments)


def test_a_model_exchange_file_is_refused(version):
    def edit(root):
        root.find("CoSimulation").tag = "ModelExchange"

    with pytest.raises(ValueError, match=r"'Mass.fmu' offers only Model Exchange.*co-simulation"):
        FMU(fmus.rewrite(fmus.mass(version=version), edit))


def test_a_missing_binary_is_refused(version):
    path = fmus.rewrite(fmus.mass(version=version), rename=lambda n: ".so" not in n and n)
    with pytest.raises(ValueError, match=r"'Mass.fmu' has no binary for this platform.*for \S*win"):
        FMU(path)


@pytest.mark.parametrize("timeout", [None, 30])
def test_a_binary_that_does_not_load(timeout, leftovers):
    def swap(name):
        return "binaries/linux64/Mass.so" if name.endswith(".dll") else ".so" not in name and name

    fmu = FMU(fmus.rewrite(fmus.mass(), rename=swap), timeout=timeout)
    with fmu._session(), pytest.raises(RuntimeError, match=r"'Mass.fmu'.*could not be loaded"):
        fmu.run([0, 1], None, [[0], [0]], None)
    assert leftovers() == []


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (None, "is not an FMU"),
        ({"readme.txt": ""}, "not a valid FMU.*modelDescription.xml"),
        ({"modelDescription.xml": "<fmiModel"}, "not a valid FMU"),
        (
            {
                "modelDescription.xml": '<fmiModelDescription fmiVersion="1.0" '
                'numberOfContinuousStates="0"><ModelVariables/></fmiModelDescription>'
            },
            "is for FMI 1. Export it for FMI 2 or 3",
        ),
    ],
)
def test_other_files_are_refused(tmp_path, files, message):
    path = tmp_path / "Other.fmu"
    with pytest.raises(FileNotFoundError, match=r"Other\.fmu"):
        FMU(path)
    path.write_text("time,height\n")
    if files:
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in files.items():
                archive.writestr(name, text)
    with pytest.raises(ValueError, match=f"Other.fmu.*{message}"):
        FMU(path)


def test_a_missing_fmpy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(ImportError, match=r'pip install "twt-verify\[fmi\]"'):
        FMU("Any.fmu")


def _edit_variable(version, name, **attributes):
    def edit(root):
        variable = root.find(f"ModelVariables/*[@name='{name}']")
        (variable[0] if version == 2 else variable).attrib.update(attributes)

    return edit


def _in_units(version, unit, **attributes):
    """A mass whose ports are temperatures."""

    def edit(root):
        definitions = root.find("UnitDefinitions")
        for name, offset in (("K", "0"), ("degC", "273.15")):
            SubElement(SubElement(definitions, "Unit", name=name), "BaseUnit", K="1", offset=offset)
        for name in ("other", "position"):
            _edit_variable(version, name, unit=unit, **attributes)(root)

    return FMU(fmus.rewrite(fmus.mass(version=version), edit))


def test_a_difference_of_temperatures_has_no_offset(version):
    def connect(**attributes):
        modules = {unit: _in_units(version, unit, **attributes) for unit in ("K", "degC")}
        return twt.connect(modules, {"K.other": "degC.position"})

    assert connect(relativeQuantity="true").coupling.offsets.tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"offset=273\.15"):
        connect(relativeQuantity="false")


def test_what_fmpy_misreads():
    def edit(root):
        variable = root.find("ModelVariables/*[@name='gear']")
        variable.tag = "UInt32"
        variable.attrib.update(min="1", max="6")
        root.find("ModelStructure/Output").set("dependencies", " 1  2")

    fmu = FMU(fmus.rewrite(fmus.build("Gearbox", GEARBOX, version=3), edit))
    assert fmu._bounds() == {"gear": (1, 6)}


def test_the_discrete_outputs_come_from_the_variables(gearbox):
    assert FMU(gearbox).discrete == ("shown", "driving")


def test_clocks_are_refused():
    def edit(root):
        clock = {"name": "tick", "valueReference": "99", "intervalVariability": "triggered"}
        SubElement(root.find("ModelVariables"), "Clock", clock, causality="input")

    with pytest.raises(ValueError, match=r"'Mass.fmu' has the clock 'tick'.*without clocks"):
        FMU(fmus.rewrite(fmus.mass(version=3), edit))


def test_neighbours_need_the_same_unit_of_time():
    def timed_in(unit, **base):
        def edit(root):
            element = SubElement(root.find("UnitDefinitions"), "Unit", name=unit)
            SubElement(element, "BaseUnit", base)
            time = {"name": "t", "valueReference": "99", "causality": "independent"}
            SubElement(root.find("ModelVariables"), "Float64", time, unit=unit)

        return FMU(fmus.rewrite(fmus.mass(version=3), edit))

    plain, hours = FMU(fmus.mass()), timed_in("h", s="1", factor="3600")
    assert twt.connect({"a": plain, "b": timed_in("sec", s="1")}, {}).dynamics.keys() == {"a", "b"}
    assert twt.connect({"a": hours, "b": hours}, {}).dynamics.keys() == {"a", "b"}
    for other, unit in ((hours, "h"), (timed_in("rad", rad="1"), "rad")):
        with pytest.raises(ValueError, match=f"'a' is in 's', and that of 'b' is in '{unit}'"):
            twt.connect({"a": plain, "b": other}, {})


def _falls_to_rest(fmu):
    """After a quarter of its period, a mass that starts at 1 passes through 0."""
    ys, _ = fmu.run([0, 0.5 / math.sqrt(20)], None, [[0], [0]], {"initial_position": 1.0})
    return ys[:, 0] == pytest.approx([1, 0])


def test_an_archive_with_backslashes(version):
    path = fmus.rewrite(fmus.mass(version=version), rename=lambda name: name.replace("/", "\\"))
    assert _falls_to_rest(FMU(path))


@pytest.mark.parametrize("folder", ["aarch64-linux", "linux64"])
def test_fmi_2_on_arm(monkeypatch, folder):
    """The library here is this machine's, in the folder that one for ARM would have."""
    path = fmus.rewrite(fmus.mass(), rename=lambda name: name.replace("linux64", folder))
    monkeypatch.setattr(fmpy, "architecture", "aarch64")
    monkeypatch.setattr(fmpy, "platform_tuple", "aarch64-linux")
    assert _falls_to_rest(FMU(path))


def test_a_misnamed_library():
    path = fmus.rewrite(fmus.mass(), rename=lambda name: name.replace("Mass.so", "libmass.so"))
    with pytest.raises(
        ValueError, match=r"misnamed.*asks for Mass\.so.*holds libmass\.so\. Rename"
    ):
        FMU(path)
    with pytest.warns(UserWarning, match=r"misnamed.*twt loads libmass\.so"):
        assert _falls_to_rest(FMU(path.rename(path.with_name("libmass.fmu"))))


def test_sources_without_a_binary_get_the_command():
    path = fmus.rewrite(fmus.mass(), rename=lambda n: "sources/all.c" if ".so" in n else n)
    with pytest.raises(ValueError, match=f"Compile its sources with `fmpy compile {path}`"):
        FMU(path)
