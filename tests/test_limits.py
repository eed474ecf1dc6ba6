"""Input past a limit is refused before it can take memory, and input at the limit is not."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import jax
import numpy as np
import pytest

import twt
from twt._base import limits as _limits
from twt.fmi import FMU

ROOT = Path(__file__).parents[1]
OUTPUT = '<Float64 name="y" valueReference="0" causality="output"/>'


def rooms(modules=2):
    room = twt.Dynamics(lambda t, x, u, p: u)
    return twt.System(room, np.ones((modules, 1)), None, twt.Diffusive(1.0))


def boxes(modules=2, **options):
    box = twt.BlackBox(lambda ts, x0, us, p: (0 * us, x0), "start", inputs=1, outputs=1, **options)
    return twt.System(box, [0.0] * modules, None, lambda t, ys: ys)


def array(*lengths, causality="output", more=""):
    sizes = "".join(f'<Dimension start="{length}"/>' for length in lengths)
    head = f'name="a" valueReference="1" causality="{causality}" initial="exact" start="1"'
    return f"<Float64 {head}>{sizes}{more}</Float64>"


def fmu(variables="", doctype="", sizes=None, **options):
    """`sizes` go into the archive's directory, which saves writing that much."""
    text = f"""{doctype}<fmiModelDescription fmiVersion="3.0" instantiationToken="m">
        <CoSimulation modelIdentifier="M"/><ModelVariables>{OUTPUT}{variables}</ModelVariables>
        </fmiModelDescription>"""
    path = f"Big{len(list(Path().iterdir()))}.fmu"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", text)
        archive.writestr(f"binaries/{fmpy.platform_tuple}/M{fmpy.sharedLibraryExtension}", "")
        archive.writestr("resources/data", "")
        for name, size in (sizes or {}).items():
            archive.getinfo(name).file_size = size
    return FMU(path, **options)


def table(size, end="\n", after=""):
    """Its third line has `size` bytes."""
    with open("big.csv", "wb") as file:
        file.write(f"t,y{end}0,1{end}#".encode())
        file.truncate(file.tell() + size - 1)
        file.seek(0, 2)
        file.write(after.encode())
    return twt.Signal.read("big.csv", "y")


def recordings_with_a_stray_time():
    ts = np.append(np.arange(50.0), 1e13)
    return twt.learn.fit(twt.learn.Runs([ts] * 4, [np.ones((51, 1))] * 4, [np.ones((51, 1))] * 4))


LATER_LENGTH = array(more='<Dimension valueReference="2"/>') + (
    '<UInt64 name="n" valueReference="2" causality="structuralParameter" start="4000000000"/>'
)
ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
STEPS, VALUES, PORTS = "the limit is 100,000,000", "10,000,000,000 values", "1,000,000 ports"
PAST = {
    "steps": (lambda: twt.solve(rooms(), twt.Grid(1, 10**8 + 1)), STEPS),
    "steps of boxes": (lambda: twt.solve(boxes(), twt.Grid(1, 10**12)), STEPS),
    "steps in training": (lambda: twt.learn.train(boxes(), twt.Grid(1, 10**12)), STEPS),
    "times": (lambda: twt.Grid(1, 10**400).ts(), STEPS),
    "own steps": (lambda: twt.solve(boxes(step=1e-12), twt.Grid(1, 10)), STEPS),
    "recordings": (recordings_with_a_stray_time, f"{STEPS}.*stray time"),
    "values": (lambda: twt.solve(rooms(10**4), twt.Grid(1, 10**6)), f"{VALUES}.*save_every=2 "),
    "values of boxes": (lambda: twt.solve(boxes(1000), twt.Grid(1, 10**8)), VALUES),
    "values in a window": (
        lambda: twt.solve(boxes(1000), twt.Grid(1, 10**8), window=10**8, save_every=100),
        f"{VALUES}. Pass window=9999999 ",
    ),
    "unpacked": (lambda: fmu(sizes={"resources/data": 10**10}), "Big.*limit is 10,000,000,000"),
    "description": (lambda: fmu(sizes={"modelDescription.xml": 10**9}), "limit is 250,000,000"),
    "elements": (lambda: fmu("<a/>" * 5 * 10**6), "5,000,000 XML elements"),
    "entities": (lambda: fmu("&e10;", f'<!DOCTYPE a [<!ENTITY e0 "x">{ENTITIES}]>'), "DOCTYPE"),
    "outputs": (lambda: fmu(array(1000, 1000)), f"{PORTS}.*at 'a'"),
    "inputs": (lambda: fmu(array(*[10**18] * 1000, causality="input")), PORTS),
    "length in a parameter": (lambda: fmu(LATER_LENGTH), PORTS),
    "empty array": (lambda: fmu(array(10**12, 0)), PORTS),
    "negative lengths": (lambda: fmu(array(-(10**6), -(10**6))), "length of -1000000"),
    "chosen ports": (lambda: fmu(array(10**7, causality="local"), outputs=["a"]), PORTS),
    "local array": (lambda: fmu(array(10**10, causality="local")), "20,000,000 values"),
    "aliases": (
        lambda: fmu(array(10**7, causality="local", more='<Alias name="b"/>' * 100)),
        "20,000,000 values",
    ),
    "line": (lambda: table(3 * 10**9), "line 3: .*10,000,000 bytes"),
}
CAPPED = """
import re, resource, jax, pytest
from test_limits import PAST
jax.config.update("jax_enable_x64", True)
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
for name, (call, message) in PAST.items():
    print(name, flush=True)
    with pytest.raises(ValueError, match=message):
        call()
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
def test_input_past_a_limit_is_refused_in_2_gb():
    code = f"import sys; sys.path[:] = {sys.path!r}{CAPPED}"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stdout.splitlines()) == (0, list(PAST)), run.stderr


def test_the_remedy_for_too_many_values_is_the_least_that_works():
    def trace(**options):
        return jax.eval_shape(lambda: twt.solve(rooms(10**4), twt.Grid(1, 10**7), **options).ys)

    with pytest.raises(ValueError, match="save_every=11 or more"):
        trace(save_every=10)
    assert trace(save_every=11).shape == (10**4, 10**7 // 11 + 1, 1)


def test_one_element_of_a_large_array_is_a_port():
    large = array(2000, 5000, causality="local")
    assert fmu(large, outputs=["a[2,3]"])._outputs["a[2,3]"].element == 5002
    for name in ("a[1,5001]", "a[2,0]", "a[2001,1]", "a[2, 3]", "a[2]", "a[2,3", "a[x,1]"):
        with pytest.raises(ValueError, match="has no variable"):
            fmu(array(2000, 5000, causality="local").replace(' start="1"', ""), outputs=[name])


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_the_longest_line(end, monkeypatch):
    monkeypatch.setattr("twt._tables.decoding.MOST_LINE_BYTES", 100)
    rows = "".join(f"{end}{n},2" for n in range(1, 100))
    assert table(100, end, rows).values.tolist() == [1] + [2] * 99
    with pytest.raises(ValueError, match=r"big\.csv, line 3: the line is longer than 100 bytes"):
        table(101, end, rows)


def test_the_manual_states_each_limit():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    units = {"": 1, " million": 10**6, " billion": 10**9, " MB": 10**6, " GB": 10**9}
    pattern = r"\| ([\d,]+)((?: \w+)?) \|"
    stated = [int(n.replace(",", "")) * units[unit] for n, unit in re.findall(pattern, page)]
    limits = [value for name, value in vars(_limits).items() if name.startswith("MOST_")]
    assert sorted(stated) == sorted(limits)
