"""FMUs built with PythonFMU, which needs no compiler, and the solutions of their coupled systems.

Each builder returns the path of a file that lasts as long as the process. They share the options
of `build`.
"""

import atexit
import functools
import itertools
import shutil
import sys
import tempfile
import textwrap
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import scipy.linalg

# Imported now, since a running FMU would import its own copy, which is deleted with its folder.
_BUILDERS = {name: __import__(name).FmuBuilder for name in ("pythonfmu", "pythonfmu3")}
_serial = itertools.count()

_SCRIPT = """\
import math
import {package} as fmi
from {package} import Fmi{version}Slave

class {name}(Fmi{version}Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.declare_all()

    def declare(self, name, causality, start, variability=None, calculate=None):
        kinds = {{float: fmi.{real}, int: fmi.{integer}, bool: fmi.Boolean, str: fmi.String}}
        usual = "continuous" if type(start) is float else "discrete"
        variability = variability or ("fixed" if causality == "parameter" else usual)
        if calculate is None:
            setattr(self, name, start)
        exact = calculate is None and causality in ("output", "local")
        variable = kinds[type(start)](
            name,
            causality=fmi.Fmi{version}Causality[causality],
            variability=fmi.Fmi{version}Variability[variability],
            initial=fmi.Fmi{version}Initial.exact if exact else None,
            getter=calculate,
        )
        self.register_variable(variable)

{body}
"""


@functools.cache
def _folder():
    folder = tempfile.mkdtemp(prefix="test-fmus-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def new_path(name):
    folder = _folder() / str(next(_serial))
    folder.mkdir()
    return folder / name


def rewrite(path, edit=lambda root: None, rename=lambda name: name):
    """A copy of an FMU. `edit` changes its description, and `rename` moves or drops its files."""
    copy = new_path(path.name)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            if name == "modelDescription.xml":
                edit(root := ElementTree.fromstring(data))
                data = ElementTree.tostring(root)
            if rename(name):
                new.writestr(rename(name), data)
    return copy


@functools.cache
def _compile(name, body, version):
    package = "pythonfmu" if version == 2 else "pythonfmu3"
    real, integer = ("Real", "Integer") if version == 2 else ("Float64", "Int32")
    # FMUs share this interpreter, so each needs a module name of its own.
    script = new_path(f"fmu_{name.lower()}_{next(_serial)}.py")
    body = textwrap.indent(textwrap.dedent(body), "    ")
    words = {"package": package, "real": real, "integer": integer}
    script.write_text(_SCRIPT.format(name=name, version=version, body=body, **words))
    search_path = list(sys.path)
    try:
        _BUILDERS[package].build_FMU(script, dest=script.parent)
    finally:
        sys.path[:] = search_path
    return script.with_name(f"{name}.fmu")


@functools.cache
def build(
    name,
    body,
    *,
    version=2,
    rollback=True,
    serialise=True,
    once=False,
    variable_step=True,
    units=(),
    independent=(),
):
    """An FMU whose class has `body`, with the methods `declare_all` and `do_step`.

    `once` allows one instance in a process. `units` pairs variables with the names of their units.
    `independent` names the outputs that depend directly on no input.
    """
    state = "FMUstate" if version == 2 else "FMUState"
    flags = {
        f"canGetAndSet{state}": rollback,
        f"canSerialize{state}": rollback and serialise,
        "canBeInstantiatedOnlyOncePerProcess": once,
        "canHandleVariableCommunicationStepSize": variable_step,
    }

    def edit(root):
        root.find("CoSimulation").attrib.update({k: str(v).lower() for k, v in flags.items()})
        for index, variable in enumerate(root.find("ModelVariables"), 1):
            if unit := dict(units).get(variable.get("name")):
                (variable[0] if version == 2 else variable).set("unit", unit)
            if variable.get("name") in independent:
                reference = variable.get("valueReference")
                query = f"Unknown[@index='{index}']"
                query = query if version == 2 else f"Output[@valueReference='{reference}']"
                root.find(f"ModelStructure//{query}").set("dependencies", "")
        if units:
            root.insert(1, definitions := ElementTree.Element("UnitDefinitions"))
            for unit in dict.fromkeys(dict(units).values()):
                element = ElementTree.SubElement(definitions, "Unit", name=unit)
                ElementTree.SubElement(element, "BaseUnit", _UNITS[unit])

    return rewrite(_compile(name, body, version), edit)


_UNITS = {
    "m": {"m": "1"},
    "mm": {"m": "1", "factor": "0.001"},
    "m/s": {"m": "1", "s": "-1"},
    "N": {"kg": "1", "m": "1", "s": "-2"},
}

_MASS = """
    def declare_all(self):
        self.declare("other", "input", 0.0)
        self.declare("position", "output", 0.0)
        self.declare("speed", "local", 0.0)
        self.declare("initial_position", "parameter", 0.0)

    def exit_initialization_mode(self):
        self.position = self.initial_position

    def do_step(self, time, step):
        omega, rest = math.sqrt(20) * math.pi, 0.8 * self.other
        cos, sin, offset = math.cos(omega * step), math.sin(omega * step), self.position - rest
        self.position = rest + offset * cos + self.speed / omega * sin
        self.speed = self.speed * cos - offset * omega * sin
        return True
"""


def mass(*, unit="m", **options):
    """`position'' = -20π² position + 16π² other`, from rest at `initial_position`. It is exact."""
    units = (("other", unit), ("position", unit))
    return build("Mass", _MASS, units=units, independent=("position",), **options)


def two_masses_exactly(ts):
    """The positions, `(samples, 2)`, of two coupled masses that start from rest at 1 and 0."""
    slow, fast = np.cos(2 * np.pi * np.asarray(ts)), np.cos(6 * np.pi * np.asarray(ts))
    return np.stack([slow + fast, slow - fast], axis=-1) / 2


_CHASSIS = """
    def declare_all(self):
        self.declare("force", "input", 0.0)
        self.declare("position", "output", 0.0)
        self.declare("speed", "output", 0.0)
        self.declare("mass", "parameter", 400.0)

    def do_step(self, time, step):
        change = step * self.force / self.mass
        self.position += step * (self.speed + change / 2)
        self.speed += change
        return True
"""

_WHEEL = """
    def declare_all(self):
        self.declare("body_speed", "input", 0.0)
        self.declare("road", "input", 0.1)
        self.declare("force", "output", 0.0, calculate=lambda: self.pull(self.stretch, self.speed))
        self.declare("position", "output", 0.0)
        self.declare("speed", "local", 0.0)
        self.declare("stretch", "local", 0.0)

    def pull(self, stretch, speed):
        return 15e3 * stretch + 1e3 * (speed - self.body_speed)

    def rates(self, position, speed, stretch):
        tyre = 150e3 * (self.road - position)
        return speed, (tyre - self.pull(stretch, speed)) / 40, speed - self.body_speed

    def do_step(self, time, step):
        count = math.ceil(step / 1.001e-3)  # RK4 is then accurate to 1e-7
        h, x, v, s = step / count, self.position, self.speed, self.stretch
        for _ in range(count):
            a = self.rates(x, v, s)
            b = self.rates(x + h / 2 * a[0], v + h / 2 * a[1], s + h / 2 * a[2])
            c = self.rates(x + h / 2 * b[0], v + h / 2 * b[1], s + h / 2 * b[2])
            d = self.rates(x + h * c[0], v + h * c[1], s + h * c[2])
            x += h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
            v += h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
            s += h / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2])
        self.position, self.speed, self.stretch = x, v, s
        return True
"""

QUARTER_CAR_WIRES = {"chassis.force": "wheel.force", "wheel.body_speed": "chassis.speed"}


def chassis(**options):
    """A `mass` of 400 kg. Its input is `force`, and its outputs are `position` and `speed`."""
    units = (("force", "N"), ("position", "m"), ("speed", "m/s"))
    return build("Chassis", _CHASSIS, units=units, independent=("position", "speed"), **options)


def wheel(**options):
    """A wheel of 40 kg with its tyre and suspension, whose damper gives feedthrough.

    Its inputs are `body_speed` and `road`, which starts at 0.1 m. Its outputs are the `force` on
    the chassis and its own `position`.
    """
    units = (("body_speed", "m/s"), ("road", "m"), ("force", "N"), ("position", "m"))
    return build("Wheel", _WHEEL, units=units, independent=("position",), **options)


def quarter_car_exactly(ts, road=0.1):
    """Each output by name, after a step of height `road` at t = 0."""
    force = np.array([-15e3, -1e3, 15e3, 1e3, 0])  # the states: chassis, wheel, road
    tyre = np.array([0, 0, -150e3, 0, 150e3])
    matrix = np.array([np.eye(5)[1], force / 400, np.eye(5)[3], (tyre - force) / 40, np.zeros(5)])
    states = road * scipy.linalg.expm(np.asarray(ts)[:, None, None] * matrix)[:, :, 4]
    return {
        "chassis.position": states[:, 0],
        "chassis.speed": states[:, 1],
        "wheel.force": states @ force,
        "wheel.position": states[:, 2],
    }
