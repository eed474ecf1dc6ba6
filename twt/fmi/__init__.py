"""FMUs as modules. They need the extra `fmi`: `pip install "twt-verify[fmi]"`."""

from ._fmu import FMU
from ._systems.load import load

__all__ = ["FMU", "load"]
