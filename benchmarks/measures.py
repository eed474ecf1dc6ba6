"""The harness's measures, as they are in this checkout.

asv installs old commits and runs today's benchmarks on them. An import would find the installed
commit's measures, or none, and every commit must be measured in the same way.
"""

import runpy
from pathlib import Path
from typing import Any

_MEASURES = runpy.run_path(
    str(Path(__file__).parents[1] / "verify/twt_verify/_evidence/measures.py")
)

PLATFORMS = _MEASURES["PLATFORMS"]
SLACK = _MEASURES["SLACK"]
Compiled = _MEASURES["Compiled"]
available = _MEASURES["available"]
compile_on = _MEASURES["compile_on"]
counting_adjoint = _MEASURES["counting_adjoint"]
default_device = _MEASURES["default_device"]
most_allowed = _MEASURES["most_allowed"]
relative_error = _MEASURES["relative_error"]


def device_for(platform: str) -> Any:
    """The device, or the error that makes asv skip a benchmark."""
    if platform not in available():
        raise NotImplementedError(f"This machine has no {platform}.")
    return available()[platform]
