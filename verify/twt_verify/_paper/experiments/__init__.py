"""One module for each experiment, with `run(plan)` and the plans `FULL` and `QUICK`.

`run` returns named lists of flat records. A value that was not found is NaN.
"""

import importlib
from typing import Any


def load(name: str) -> Any:
    """The module of the experiment `name`."""
    return importlib.import_module(f".{name.replace('-', '_')}", __name__)
