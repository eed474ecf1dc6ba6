import json
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nox

nox.needs_version = ">=2025.2.9"
nox.options.default_venv_backend = "uv|virtualenv"
nox.options.sessions = ["ci"]

PROJECT = nox.project.load_toml("pyproject.toml")
CUDA_SETTINGS = {
    "env_dir": ".asv/env-cuda",
    "install_command": ["in-dir={env_dir} python -m pip install {wheel_file}[cuda] fmpy pythonfmu"],
}


def install(session: nox.Session, *groups: str) -> None:
    # Tests start many processes, and without bytecode each spends seconds on its imports.
    session.env["PYTHONDONTWRITEBYTECODE"] = None
    session.install("-e", ".", *nox.project.dependency_groups(PROJECT, *groups))


def pytest(session: nox.Session, *arguments: str) -> None:
    # Tests of one file share compiled programs, so each file stays in one worker.
    workers = "-n", "auto", "--maxprocesses", "4", "--dist", "loadfile"
    session.run("pytest", *workers, *arguments, *session.posargs)


def asv(session: nox.Session, *arguments: str, **settings: Any) -> None:
    """Run asv with `settings` in place of those in asv.conf.json."""
    config = json.loads(Path("asv.conf.json").read_bytes()) | settings
    for key in ("repo", "benchmark_dir", "env_dir", "results_dir", "html_dir"):
        config[key] = str(Path(config[key]).resolve())
    path = Path(session.create_tmp(), "asv.conf.json").resolve()
    path.write_text(json.dumps(config), encoding="utf-8")
    session.run("asv", "--config", path, *arguments)


def install_asv(session: nox.Session) -> None:
    session.install(*nox.project.dependency_groups(PROJECT, "asv"))


def machine_option(session: nox.Session, *words: str) -> str:
    name = session.run("python", "benchmarks/history/machine.py", *words, silent=True)
    return f"--machine={str(name).strip().splitlines()[-1]}"


def gpu_model() -> str | None:
    """The first NVIDIA GPU's model, if the driver finds one."""
    query = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
    try:
        found = subprocess.run(query, capture_output=True, text=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return None
    return found.stdout.strip().partition("\n")[0] or None


def check_style(session: nox.Session) -> None:
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports")
    session.run("python", ".ci/import_circles.py")
    workflows = sorted(Path(".github/workflows").glob("*.yml"))
    session.run("check-jsonschema", "--builtin-schema", "vendor.github-workflows", *workflows)


@nox.session
def ci(session: nox.Session) -> None:
    """Run `lint`, `types`, `gate`, `tests` and `verify` in one environment."""
    install(session, "lint", "types", "test")
    check_style(session)
    with ThreadPoolExecutor(1) as thread:  # neither keeps two cores busy
        typed = thread.submit(session.run, "pyright")
        session.run("python", "-m", "benchmarks.history.gate")
        typed.result()
    pytest(session, "tests", "verify", "benchmarks/history")


@nox.session
def tests(session: nox.Session) -> None:
    """Run the unit tests."""
    install(session, "test")
    pytest(session, "tests")


@nox.session
def verify(session: nox.Session) -> None:
    """Run the property tests, the seeded faults and the paper's claims."""
    install(session, "test")
    pytest(session, "verify")


@nox.session
def slow(session: nox.Session) -> None:
    """Run the tests that bare `nox` has no time for, PyBaMM's, and each benchmark untimed."""
    install(session, "test", "battery", "peers", "asv")
    pytest(session, "tests", "verify", "-m", "slow")
    if not session.posargs:
        pytest(session, "benchmarks", "-m", "quick", "--benchmark-disable")


@nox.session
def optimised(session: nox.Session) -> None:
    """Check the main results again, compiled as users compile them."""
    install(session, "test")
    pytest(session, "tests", "verify", "-m", "optimised")


@nox.session(python="3.13")
def newest(session: nox.Session) -> None:
    """Run the tests on the newest JAX, or its release candidate, with its warnings as errors."""
    install(session, "test")
    session.install("--upgrade", "--pre", "jax", "jaxlib")
    warnings = "-W", "error::DeprecationWarning:twt", "-W", "error::DeprecationWarning:twt_verify"
    pytest(session, "tests", "verify", *warnings)


@nox.session
def thorough(session: nox.Session) -> None:
    """Run every property test on up to 200 fresh examples, where CI has 15 seeded ones."""
    install(session, "test")
    session.env["HYPOTHESIS_PROFILE"] = "thorough"
    pytest(session, "tests", "verify", "-m", "hypothesis")
    if not session.posargs:
        # Its property is an inner function, which Hypothesis does not mark.
        pytest(session, "verify/test_healthy.py::test_random_systems", "-m", "not browser")


@nox.session
def interop(session: nox.Session) -> None:
    """Export FMUs with OpenModelica, and check them against closed forms, FMPy and libcosim."""
    if not shutil.which("omc"):
        session.error(
            "OpenModelica's `omc` is not on the PATH. Install it with `micromamba create -n "
            "openmodelica -c conda-forge omcompiler`, and then run `micromamba run -n openmodelica "
            "nox -s interop`."
        )
    install(session, "interop")
    session.run("pytest", "interop", *session.posargs)


@nox.session(venv_backend="uv")
def lowest(session: nox.Session) -> None:
    """Run the unit tests and the surrogates' with the oldest dependencies that are allowed."""
    groups = nox.project.dependency_groups(PROJECT, "test")
    session.install("--resolution=lowest-direct", "-e", ".", *groups)
    pytest(session, "tests", "verify/test_surrogates.py", "verify/test_properties.py")


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style of all code, the direction of imports, and the workflows."""
    install(session, "lint")
    check_style(session)


@nox.session
def types(session: nox.Session) -> None:
    """Check the types of the source."""
    install(session, "types")
    session.run("pyright")


@nox.session
def coverage(session: nox.Session) -> None:
    """Run all tests, and require 90% branch coverage."""
    install(session, "test")
    pytest(session, "-m", "not browser", "--cov", "--cov-fail-under=90")


@nox.session
def bench(session: nox.Session) -> None:
    """Record HEAD in benchmarks/results, and build the site. `-- --gpu` fills the gpu column."""
    arguments, hardware, settings = [each for each in session.posargs if each != "--gpu"], [], {}
    if "--gpu" in session.posargs:
        if (model := gpu_model()) is None:
            session.error("No GPU: `nvidia-smi` is missing or lists none. Nothing was downloaded.")
        hardware, settings = [model], CUDA_SETTINGS
        session.env["JAX_PLATFORMS"] = "cuda,cpu"  # so that JAX fails, and does not skip the GPU
    if not arguments or arguments[0].startswith("-"):
        arguments.insert(0, "HEAD^!")
    install_asv(session)
    asv(session, "run", "--show-stderr", machine_option(session, *hardware), *arguments, **settings)
    asv(session, "publish", "--no-pull")


@nox.session
def enter(session: nox.Session) -> None:
    """Enter the FILE of `twt bench --json`, measured at COMMIT, into the history."""
    install(session)
    session.run("python", "-m", "benchmarks.history.enter", *session.posargs)


@nox.session
def history(session: nox.Session) -> None:
    """Build asv's site in .asv/html from the stored results. No benchmark runs."""
    install_asv(session)
    asv(session, "publish", "--no-pull")
    session.log("To view it, run: python -m http.server --bind localhost --directory .asv/html")


@nox.session
def gate(session: nox.Session) -> None:
    """Fail if counts, memory or error are worse than the stored ones, or at COMMIT than at BASE."""
    if not session.posargs:
        install(session, "fmus")
        session.run("python", "-m", "benchmarks.history.gate")
        return
    install_asv(session)
    arguments = ["--factor", "1.05", machine_option(session), *session.posargs]
    chosen = (
        [] if "--bench" in arguments else ["--bench", r"^(?!bench_cases).*\.track_(?!spectral)"]
    )
    # Kept out of the history, where a commit that fails the gate would become the standard.
    asv(session, "continuous", *chosen, *arguments, results_dir=".asv/results")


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
