import os
import shutil
import tempfile
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.default_venv_backend = "uv|virtualenv"
nox.options.sessions = ["tests", "verify", "lint", "types"]

PROJECT = nox.project.load_toml("pyproject.toml")


def install(session: nox.Session, *groups: str) -> None:
    session.install("-e", ".", *nox.project.dependency_groups(PROJECT, *groups))


def pytest(session: nox.Session, folder: str) -> None:
    install(session, "test")
    session.run("pytest", folder, "-n", "auto", "--dist", "worksteal", *session.posargs)


@nox.session
def tests(session: nox.Session) -> None:
    """Run the unit tests."""
    pytest(session, "tests")


@nox.session
def verify(session: nox.Session) -> None:
    """Run the property tests, the seeded faults and the paper's claims."""
    pytest(session, "verify")


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style of all code, and that imports run one way."""
    install(session, "lint")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports")


@nox.session
def types(session: nox.Session) -> None:
    """Check the types of the source."""
    install(session, "types")
    session.run("pyright")


@nox.session
def coverage(session: nox.Session) -> None:
    """Run all tests, and require 90% branch coverage."""
    install(session, "test")
    session.run("pytest", "-n", "auto", "--dist", "worksteal", "--cov", "--cov-fail-under=90")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into site/, with warnings as errors."""
    install(session, "docs")
    session.run("mkdocs", "build", "--strict", "--quiet")


@nox.session
def browser(session: nox.Session) -> None:
    """Open a report in the Chromium on PATH, or else in one that Playwright fetches."""
    install(session, "browser", "test")
    if not shutil.which("chromium"):
        session.run_install("playwright", "install", "chromium")
    session.run("pytest", "tests", "-m", "browser")


@nox.session
def wheel(session: nox.Session) -> None:
    """Install the wheel and then the sdist outside the checkout, and verify the shipped weights."""
    folder = Path(session.create_tmp()).resolve()
    session.install("build")
    session.run("python", "-m", "build", "--outdir", str(folder))
    for archive in (*folder.glob("*.whl"), *folder.glob("*.tar.gz")):
        with tempfile.TemporaryDirectory() as outside, session.chdir(outside):
            session.run("python", "-m", "venv", "env")
            scripts = Path(outside, "env", "Scripts" if os.name == "nt" else "bin")
            session.run(scripts / "pip", "install", "--quiet", archive, external=True)
            session.run(scripts / "twt", "verify", *session.posargs, external=True)
