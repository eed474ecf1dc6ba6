"""FMUs as modules. They need the extra `fmi`: `pip install "twt-verify[fmi]"`."""

from ._fmu import FMU

__all__ = ["FMU"]
