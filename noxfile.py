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


def pytest(session: nox.Session, *arguments: str) -> None:
    # Tests of one file share compiled programs, so each file stays in one worker.
    workers = "-n", "auto", "--maxprocesses", "4", "--dist", "loadfile"
    session.run("pytest", *workers, *arguments, *session.posargs)


def asv(session: nox.Session, *arguments: str) -> None:
    session.install(*nox.project.dependency_groups(PROJECT, "asv"))
    session.run("asv", "machine", "--yes", silent=True)
    session.run("asv", *arguments)


@nox.session
def tests(session: nox.Session) -> None:
    """Run the unit tests, and a quick untimed pass over the benchmarks."""
    install(session, "test", "peers")
    pytest(session, "tests")
    if not session.posargs:
        pytest(session, "benchmarks", "-m", "quick", "--benchmark-disable")


@nox.session
def verify(session: nox.Session) -> None:
    """Run the property tests, the seeded faults and the paper's claims."""
    install(session, "test")
    pytest(session, "verify")


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style of all code, and that imports run one way and form no circle."""
    install(session, "lint")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports")
    session.run("python", ".ci/import_circles.py")


@nox.session
def types(session: nox.Session) -> None:
    """Check the types of the source."""
    install(session, "types")
    session.run("pyright")


@nox.session
def coverage(session: nox.Session) -> None:
    """Run all tests, and require 90% branch coverage."""
    install(session, "test")
    pytest(session, "--cov", "--cov-fail-under=90")


@nox.session
def bench(session: nox.Session) -> None:
    """Record the benchmarks of HEAD, and build asv's site in .asv/html."""
    asv(session, "run", "--show-stderr", "HEAD^!", *session.posargs)
    session.run("asv", "publish")


@nox.session
def gate(session: nox.Session) -> None:
    """Fail if counts, memory or error are worse at a commit than at a base: `-- BASE COMMIT`."""
    arguments = session.posargs or ["main", "HEAD"]
    chosen = [] if "--bench" in arguments else ["--bench", r"\.track_(?!spectral)"]
    asv(session, "continuous", "--factor", "1.05", *chosen, *arguments)


@nox.session
def peers(session: nox.Session) -> None:
    """Time the solve against diffrax, optimistix and SciPy, and up to 100,000 modules."""
    install(session, "peers")
    session.run("pytest", "benchmarks/study", "--benchmark-columns=median,iqr", *session.posargs)


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into site/, with warnings as errors."""
    install(session, "docs")
    session.run("mkdocs", "build", "--strict")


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
