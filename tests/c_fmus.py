"""FMUs that are compiled from a few lines of C, to behave as those of real exporters do.

A snippet reads and writes the variables by their names. c_fmu.c has what else it can use.
"""

import functools
import shutil
import subprocess
import zipfile
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import fmpy
import fmus
import pytest

import twt

needs_a_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

_TYPES = {float: ("Real", "Float64"), int: ("Integer", "Int32"), bool: ("Boolean", "Boolean")}


def build(
    step,
    *,
    inputs=None,
    outputs=None,
    parameters=None,
    hidden=None,
    setup="",
    initialise="",
    output="",
    version=2,
    rollback=True,
    serialise=False,
    feedthrough=False,
    anonymous=False,
    flags=None,
    experiment=None,
    attributes=None,
):
    """Variables are given as dicts of start values, whose Python types are theirs.

    The default ports are `u` and `y`. `flags`, `experiment` and `attributes`, which is by variable,
    go into the description. An `anonymous` FMU logs without its environment.
    """
    groups = {
        "input": {"u": 0.0} if inputs is None else inputs,
        "output": outputs or {"y": 0.0},
        "parameter": parameters or {},
        "local": hidden or {},
    }
    starts = {name: start for group in groups.values() for name, start in group.items()}
    macros = {name: f"(m->values[{n}])" for n, name in enumerate(starts)}
    macros |= {"STEP": step, "SETUP": setup, "INITIALISE": initialise, "OUTPUT": output}
    macros |= {"STARTS": "".join(f"{name} = {float(x)};" for name, x in starts.items())}
    macros |= {"ANONYMOUS": int(anonymous)}
    header = "".join(f"#define {k} {' '.join(str(v).split())}\n" for k, v in macros.items())

    state, token = ("FMUstate", "guid") if version == 2 else ("FMUState", "instantiationToken")
    root = Element("fmiModelDescription", {token: "m"}, fmiVersion=f"{version}.0", modelName="M")
    flags = {
        "canHandleVariableCommunicationStepSize": True,
        f"canGetAndSet{state}": rollback,
        f"canSerialize{state}": serialise,
    } | (flags or {})
    SubElement(root, "CoSimulation", _text(flags), modelIdentifier="Model")
    SubElement(root, "DefaultExperiment", _text(experiment or {}))
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    unknowns = SubElement(structure, "Outputs") if version == 2 else structure
    for causality, group in groups.items():
        for name, start in group.items():
            n, kind = len(variables), _TYPES[type(start)][version - 2]
            variability = "continuous" if type(start) is float else "discrete"
            head = {"name": name, "valueReference": n, "causality": causality}
            head["variability"] = "fixed" if causality == "parameter" else variability
            rest = {"start": start} if causality in ("input", "parameter") else {}
            rest |= (attributes or {}).get(name, {})
            head |= {key: rest.pop(key) for key in ("variability", "initial") if key in rest}
            if version == 2:
                SubElement(SubElement(variables, "ScalarVariable", _text(head)), kind, _text(rest))
            else:
                SubElement(variables, kind, _text(head | rest))
            if causality == "output":
                link = {"index": n + 1} if version == 2 else {"valueReference": n}
                link |= {} if feedthrough else {"dependencies": ""}
                SubElement(unknowns, "Unknown" if version == 2 else "Output", _text(link))

    path, platform = fmus.new_path("Model.fmu"), (fmpy.platform, fmpy.platform_tuple)[version - 2]
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(_compile(header, version), f"binaries/{platform}/Model.so")
        archive.writestr("modelDescription.xml", ElementTree.tostring(root))
    return path


def _text(values):
    return {k: str(v).lower() if type(v) is bool else str(v) for k, v in values.items()}


@functools.cache
def _compile(header, version):
    library = fmus.new_path("Model.so")
    library.with_name("model.h").write_text(header)
    options = "-shared", "-fPIC", f"-DVERSION={version}", f"-I{library.parent}", "-o", library
    subprocess.run(["cc", Path(__file__).with_name("c_fmu.c"), *options, "-lm"], check=True)
    return library


def mass(tick="SWING(h)", **options):
    """`y'' = -20π² y + 16π² u`, from rest at `first`. `SWING(h)` advances it exactly."""
    swing = """{ double w = sqrt(20) * M_PI, rest = 0.8 * u, away = y - rest;
        y = rest + away * cos(w * (H)) + v / w * sin(w * (H));
        v = v * cos(w * (H)) - away * w * sin(w * (H)); }"""
    before, _, rest = tick.partition("SWING(")
    size, _, after = rest.partition(")")
    options = {"parameters": {"first": 0.0}, "hidden": {"v": 0.0, "ticks": 0.0}} | options
    options["initialise"] = f"y = first; {options.get('initialise', '')}"
    return build(before + swing.replace("(H)", f"({size})") + after, **options)


def two_masses(path, **options):
    """The system whose solution is `fmus.two_masses_exactly`."""

    modules = dict.fromkeys("ab", twt.fmi.FMU(path, **options))
    return twt.connect(modules, {"a.u": "b.y", "b.u": "a.y"}, params={"a": {"first": 1.0}})


def error_of_masses(solution):
    """In `verify`'s measure."""
    exact = fmus.two_masses_exactly(solution.ts).T
    pairs = zip((solution["a.y"], solution["b.y"]), exact, strict=True)
    return max((((y - x) ** 2).sum() / ((x - x.mean()) ** 2).sum()) ** 0.5 for y, x in pairs)
