import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._base.limits import check_steps
from ..._base.printable import printable
from ..._model.grid import Grid
from ..._model.system import System
from ..._model.ticks import whole_steps
from .._archive.description import describe
from .._archive.files import import_fmpy
from .assembly import Assembly
from .document import Node
from .folders import Place
from .osp import read_osp
from .ssp import read_ssp
from .ssp_elements import default_description

_STEPS = 500
_MOST_HINTED_STEPS = 100_000  # an FMU's step is often meant for a far shorter experiment
_READERS = {"SystemStructureDescription": read_ssp, "OspSystemStructure": read_osp}


def load(
    path: str | os.PathLike[str],
    *,
    stop: float | None = None,
    steps: int | None = None,
    params: Mapping[str, Any] | None = None,
) -> tuple[System, Grid]:
    """Read a system of FMUs from a file, with its connections and parameters.

    It reads nothing outside the file's own folder. The FMUs are native code: load a file only if
    you would run a program from the same source.

    Args:
        path: An SSP archive, an `.ssd` file, an `OspSystemStructure.xml`, or a single FMU.
        stop: The end time, in place of the file's.
        steps: The number of steps. The default follows from the file's step, or else is 500.
        params: Values by module and variable, as in `twt.connect`, which override the file's. A
            module inside a nested system is called `"engine/pump"`.

    Returns:
        The system, and its grid.

    Raises:
        ValueError: The file is wrong or holds what twt does not support, and the message gives
            the line. Or some FMUs cannot run here, and it lists them all.

    Examples:
        ```py
        system, grid = twt.fmi.load("plant.ssp", params={"engine/pump": {"gain": 2.0}})
        twt.solve(system, grid, tolerance=1e-3).to_csv("plant.csv")
        ```
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be the path of a system file, got {path!r:.80}.")
    import_fmpy()
    path, assembly = Path(path), Assembly()
    if not path.is_file():
        raise FileNotFoundError(f"The system file {str(path)!r} does not exist. Check the path.")
    folder = path.parent.resolve()
    place = Place(folder / path.name, folder, str(path).removesuffix(path.name))
    if path.suffix.lower() == ".fmu":
        _read_fmu(assembly, place, stop)
    else:
        if path.suffix.lower() == ".ssp":
            place = default_description(assembly, path, str(path))
        if (root := place.read(assembly.reader)).tag not in _READERS:
            root.refuse(f"<{root.tag}> starts no system. Give an .ssp, an .ssd or an OSP file.")
        _READERS[root.tag](assembly, root, place)
    grid = _grid(assembly, path, stop, steps)
    return assembly.system({} if params is None else params), grid


def _read_fmu(assembly: Assembly, place: Place, stop: Any) -> None:
    start, end, step, _ = describe(place.path).experiment
    assembly.add(Node("", {}, str(place), 1), place.path.stem, lambda: place)
    assembly.start, assembly.stop = start or 0.0, math.nan if end is None else end
    span = (assembly.stop if stop is None else Grid(stop, 1, assembly.start).t1) - assembly.start
    if step and 1 <= span / step <= _MOST_HINTED_STEPS:
        assembly.step = step


def _grid(assembly: Assembly, path: Path, stop: Any, steps: Any) -> Grid:
    start, step = assembly.start, assembly.step
    if stop is None and not start < (stop := assembly.stop) < math.inf:
        raise ValueError(printable(f"{path} names no end after its start, {start:g}. Give `stop`."))
    span = Grid(stop, 1, start).dt
    if steps is None and not math.isnan(step):
        check_steps(span / step, printable(f"{path} asks for"), "Give `steps`.")
        steps = whole_steps(span, step) or math.ceil(span / step)
    return Grid(stop, _STEPS if steps is None else steps, start)
