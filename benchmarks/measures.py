"""The harness's measures of error and memory, as they are in this checkout.

asv installs old commits and runs today's benchmarks on them. An import would find the installed
commit's measures, or none, and every commit must be measured in the same way.
"""

import runpy
from pathlib import Path

_MEASURES = runpy.run_path(
    str(Path(__file__).parents[1] / "verify/twt_verify/_evidence/measures.py")
)

planned_bytes = _MEASURES["planned_bytes"]
relative_error = _MEASURES["relative_error"]
