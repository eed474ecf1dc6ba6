"""Running the code of a page, as a reader who copies it would."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent
README = DOCS.parent / "README.md"


def samples(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def files(page: Path) -> dict[str, str]:
    """The blocks that the reader is told to save, by their titles."""
    pattern = r'^```(?:py|xml) title="(.*?)"\n(.*?)^```'
    return dict(re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M))


def commands(page: Path) -> list[str]:
    """The shell blocks that follow a comment `run`. They run after the samples."""
    pattern = r"^<!-- run -->\s+```sh\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)


def run(page: Path) -> dict[str, Any]:
    """Run the samples as one script, in the current folder."""
    for name, text in (files(page) | {"page.py": "\n".join(samples(page))}).items():
        Path(name).write_text(text, encoding="utf-8")
    variables = runpy.run_path("page.py", run_name="__main__")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for script in commands(page):
        subprocess.run(["sh", "-ec", script], check=True, env=os.environ | {"PATH": path})
    return variables


PAGES = [page for page in sorted(DOCS.glob("*.md")) if samples(page)]
