"""`twt verify` as a user runs it."""

import os
import subprocess
import sys
from pathlib import Path


def verify(folder: str | Path, *targets: str | Path, **settings: str) -> None:
    """Run it as a process, in `folder` and with its cache there."""
    settings |= {"XDG_CACHE_HOME": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    command = [sys.executable, "-m", "twt_verify", "verify", *targets]
    subprocess.run(command, cwd=folder, env=os.environ | settings, check=True)
