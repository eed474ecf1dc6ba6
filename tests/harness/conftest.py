import sys

import pytest

from twt_verify._checks import registry
from twt_verify._cli import main


@pytest.fixture(autouse=True)
def unchanged_registry_and_path(monkeypatch):
    monkeypatch.setattr(registry, "_REGISTERED", {})
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def twt_command(capsys, monkeypatch, tmp_path):
    """Runs `twt ...` in an empty directory, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run
