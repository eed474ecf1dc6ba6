"""The versions and the device that results depend on."""

import importlib.metadata
import platform
from typing import Any

import jax
import numpy as np


def environment() -> dict[str, Any]:
    packages = ("twt-verify", "jax", "jaxlib", "equinox", "diffrax", "lineax", "numpy")
    return {
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "device": jax.devices()[0].device_kind,
        "x64": jax.dtypes.canonicalize_dtype(float) == np.float64,
        **{package: importlib.metadata.version(package) for package in packages},
    }
