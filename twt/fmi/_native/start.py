"""The script of a worker. It imports this package under another name, and so not twt or JAX."""

import importlib.util
import os
import sys
from typing import Any

if __name__ == "__main__":
    path = os.path.join(os.path.dirname(__file__), "__init__.py")
    spec: Any = importlib.util.spec_from_file_location("_twt_native", path)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    importlib.import_module(".worker", spec.name).main()
