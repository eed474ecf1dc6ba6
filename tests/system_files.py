"""Small system files around two FMUs whose results are plain."""

import functools
import shutil
import zipfile
from pathlib import Path

import c_fmus

import twt

UNITS = """<Units>
<Unit name="m"><BaseUnit m="1"/></Unit><Unit name="cm"><BaseUnit m="1" factor="0.01"/></Unit>
<Unit name="K"><BaseUnit K="1"/></Unit><Unit name="degC"><BaseUnit K="1" offset="273.15"/></Unit>
</Units>"""


@functools.cache
def _built():
    parameters = {"k": 1.0, "c": 0.0, "i": 0, "on": False}
    return {
        "Gain.fmu": c_fmus.build(
            "", parameters=parameters, output="y = k * u + c + i + 100 * on", feedthrough=True
        ),
        "Mass.fmu": c_fmus.mass(),
    }


def put_fmus(folder="."):
    """`Gain` gives `y = k u + c + i + 100 on`, and `Mass` is one of the two masses."""
    Path(folder).mkdir(exist_ok=True)
    for name, path in _built().items():
        shutil.copy(path, Path(folder, name))


def tag(name, /, *children, **attributes):
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items() if value is not None)
    return f"<{name}{listed}>{''.join(children)}</{name}>"


def connectors(**kinds):
    """Each is a kind, or a kind and a unit."""
    parts = {name: [*kind.split(), None] for name, kind in kinds.items()}
    each = (tag("Connector", tag("Real", unit=p[1]), name=n, kind=p[0]) for n, p in parts.items())
    return tag("Connectors", *each)


def parameter_set(values):
    """Each is a number, or a type, a value and perhaps a unit."""
    parts = {
        n: [*(v if isinstance(v, str) else f"Real {v}").split(), None] for n, v in values.items()
    }
    each = (tag("Parameter", tag(p[0], value=p[1], unit=p[2]), name=n) for n, p in parts.items())
    return tag("ParameterSet", tag("Parameters", *each), UNITS, version="1.0", name="set")


def binding(values, *rest, **attributes):
    return tag(
        "ParameterBinding", tag("ParameterValues", parameter_set(values)), *rest, **attributes
    )


def bound(*bindings):
    return tag("ParameterBindings", *bindings)


def gain(name, *children, source="Gain.fmu", **attributes):
    return "\n" + tag("Component", *children, name=name, source=source, **attributes)


def link(start, end, *children, **attributes):
    for side, port in (("start", start), ("end", end)):
        element, _, attributes[f"{side}Connector"] = port.rpartition(".")
        attributes[f"{side}Element"] = element or None
    return "\n" + tag("Connection", *children, **attributes)


def system(name, elements, links=(), *rest):
    return tag("System", *rest, tag("Elements", *elements), tag("Connections", *links), name=name)


def ssd(*parts, path="SystemStructure.ssd", version="2.0"):
    experiment = tag("DefaultExperiment", stopTime=1)
    space = "http://ssp-standard.org/SSP1/SystemStructureDescription"
    root = system("root", *parts), experiment, UNITS
    Path(path).write_text(tag("SystemStructureDescription", *root, version=version, xmlns=space))
    return path


def packed(path, *names):
    with zipfile.ZipFile(path, "w") as archive:
        for name in names:
            archive.write(name)
    return path


def two_masses(path="plant.ssp"):
    first = bound(binding({"first": 1}))
    masses = [gain("a", first, source="Mass.fmu"), gain("b", source="Mass.fmu")]
    return packed(path, ssd(masses, [link("a.y", "b.u"), link("a.u", "b.y")]), "Mass.fmu")


def ends(path, **options):
    """The last value of each FMU's output."""
    found, grid = twt.fmi.load(path, **{"steps": 2} | options)
    solution = twt.solve(found, grid)
    return {name: float(y[0, -1, 0]) for name, y in solution.ys.items()}
