"""Adds the report of `twt reproduce` to the site, from the stored results."""

import json
import tempfile
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from twt_verify._paper.results import write


def on_files(files: Files, config: MkDocsConfig) -> None:
    stored = json.loads(Path(config.docs_dir, "results", "paper.json").read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), stored["experiments"])
        for path in Path(folder).iterdir():
            if path.suffix != ".json":
                name = f"paper-report/{path.name}"
                files.append(File.generated(config, name, content=path.read_bytes()))
