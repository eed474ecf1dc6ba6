"""From a system file to a result."""

import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import expm

import twt

from .measures import relative_error
from .units import COUNT, ERROR, measured_in

_EXAMPLE = Path(__file__).parents[1] / "examples" / "fmus"


@functools.cache
def _solve() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(_EXAMPLE, folder, dirs_exist_ok=True)
        build = [sys.executable, "-m", "pythonfmu", "build", "--handle-state", "-d", "resources"]
        for source in ("chassis.py", "wheel.py"):
            subprocess.run([*build, "-f", source], cwd=folder, check=True)
        return twt.solve(*twt.fmi.load(Path(folder, "SystemStructure.ssd")), tolerance=1e-2)


def _height_exactly(ts: np.ndarray) -> np.ndarray:
    """The states are the body's height and speed, the wheel's, and the road."""
    lift, tyre = np.array([-15e3, -1e3, 15e3, 1e3, 0]), np.array([0, 0, -150e3, 0, 150e3])
    unit = np.eye(5)
    rates = np.array([unit[1], lift / 400, unit[3], (tyre - lift) / 40, np.zeros(5)])
    return np.array([0.1 * expm(t * rates)[0, -1] for t in ts])


class SystemFile:
    """The tutorial's quarter car of two FMUs, to 1%."""

    params: ClassVar = [["cpu"]]
    param_names: ClassVar = ["device"]
    version = "1"

    def setup(self, *_: Any) -> None:
        if not hasattr(getattr(twt, "fmi", None), "load"):
            raise NotImplementedError("This commit reads no system files.")

    @measured_in(COUNT)
    def track_runs(self, _: str) -> int:
        return int(_solve().stats["runs"])

    @measured_in(ERROR)
    def track_error(self, _: str) -> float:
        return relative_error(_solve()["chassis.height"], _height_exactly(_solve().ts))
