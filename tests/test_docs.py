"""The manual's code runs, its tables are current, and the reference is complete."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import generate
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pages
import pytest

import twt
import twt_verify
from twt_verify._checks import registry

ROOT = Path(__file__).parents[1]
MODULES = [twt, twt.fmi, twt.learn, twt.systems, twt_verify, twt_verify.strategies]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
}
# Each of these verifies or trains in JAX, as other tests do.
SLOW = {
    "pytest.md",
    "training.md",
    "own-operator.md",
    "verify.md",
    "learning.md",
    "delays.md",
    "operators.py",
    "twt.learn.train",
    "twt.learn.fit",
}


def cases(names):
    return [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in names]


@pytest.mark.parametrize("name", cases(page.name for page in pages.PAGES))
def test_the_samples_of_a_page_run_in_order(name, tmp_path, monkeypatch):
    """They carry their own assertions."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_REGISTERED", {})
    for variable, value in pages.run(pages.DOCS / name).items():
        if variable.startswith("test_") and hasattr(value, "hypothesis"):
            value()
    plt.close("all")
    for plot in tmp_path.glob("*.png"):
        assert f"(figures/{plot.name})" in (pages.DOCS / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", cases(pages.files(pages.README)))
def test_the_readme_shows_the_real_output(name, tmp_path):
    (tmp_path / name).write_text(pages.files(pages.README)[name], encoding="utf-8")
    pattern = rf"^\$ twt (\w+) {name}\n(.*?)^```"
    command, shown = re.search(pattern, pages.README.read_text("utf-8"), re.S | re.M).groups()
    printed = subprocess.run(
        [sys.executable, "-m", "twt_verify", command, name],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    ).stdout
    if command == "bench":  # whose later columns depend on the machine
        shown, printed = (re.findall(r"^[a-z]\w+ +\S+", text, re.M) for text in (shown, printed))
        assert shown == printed != []
    else:
        assert " ".join(printed.split()).startswith(" ".join(shown.removesuffix("...\n").split()))


def test_the_links_outside_the_site_lead_somewhere():
    for page in ROOT.glob("*.md"):
        links = re.findall(r'(?:\]\(|src=")(?!http)([^)#"]+)', page.read_text(encoding="utf-8"))
        assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_tables_are_current():
    """`python docs/generate.py` rewrites them."""
    for page, text in generate.pages_with_tables().items():
        assert page.read_text(encoding="utf-8") == text


@pytest.mark.parametrize("module", MODULES[:-1])
def test_the_reference_lists_every_name(module):
    reference = (pages.DOCS / "api.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if f"{module.__name__}.{name}" not in reference] == []


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"twt_verify.Skip", "twt.learn.Surrogate"}))
def test_arguments_and_returns_are_documented(name):
    text, arguments = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name]).parameters
    missing = [each for each in arguments if each[0] != "_" and f"    {each}: " not in text]
    assert missing == []
    assert inspect.isclass(PUBLIC[name]) or "Returns:" in text


@pytest.mark.parametrize("name", cases(k for k, v in PUBLIC.items() if ">>>" in (v.__doc__ or "")))
def test_the_example_in_a_docstring(name):
    names = {"jnp": jnp, "np": np, "twt": twt, "twt_verify": twt_verify}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
