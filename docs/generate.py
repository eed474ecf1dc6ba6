"""Rewrites the generated parts of the manual. CONTRIBUTING.md says when to run it."""

import argparse
import contextlib
import json
import math
import re
import shutil
import tempfile
from pathlib import Path

import conventions_figure
import pages
import paper_tables
import performance_tables
import time_to_error_figure
import wrong_result_figure
from markdown_table import table

import twt_verify
from twt_verify._causes import CAUSES
from twt_verify._figures import FIGURES as BENCH
from twt_verify._figures import Row
from twt_verify._render.bench import cell, columns

RESULTS, FIGURES = pages.DOCS / "results", pages.DOCS / "figures"
_BLOCK = re.compile(r"<!-- generated: (.*?) -->\n.*?<!-- end -->", re.S)


def blocks() -> dict[str, str]:
    checks = [
        {"Check": f"`{each.name}`", "Causes": ", ".join(each.causes), "Passes when": each.summary}
        for each in twt_verify.checks()
    ]
    causes = [
        {"Cause": f"`{name}`", "Meaning": cause.meaning, "Remedy": cause.remedy}
        for name, cause in CAUSES.items()
    ]
    return (
        {"checks": table(checks), "causes": table(causes), "leaderboard": leaderboard()}
        | paper_tables.blocks(RESULTS / "paper.json")
        | performance_tables.blocks(RESULTS)
    )


def leaderboard() -> str:
    stored = json.loads((RESULTS / "leaderboard.json").read_bytes())
    rows = [
        Row(case["name"], {n: math.inf if v is None else v for n, v in case["figures"].items()})
        for case in stored["cases"]
        if case["name"].endswith("/Anderson")
    ]
    left_out = "iterations", "compile_time", "adjoint_products", "gradient_memory"
    shown = [name for name in columns(rows) if name not in left_out]
    cells = [{"case": r.name} | {BENCH[n].heading: cell(r, n) for n in shown} for r in rows]
    found = stored["environment"]
    return f"{table(cells)}\n\nFrom one run on {found['cores']} CPU cores, with JAX {found['jax']}."


def pages_with_tables() -> dict[Path, str]:
    generated = blocks()

    def fill(block: re.Match[str]) -> str:
        return f"<!-- generated: {block[1]} -->\n\n{generated[block[1]]}\n\n<!-- end -->"

    texts = {page: page.read_text(encoding="utf-8") for page in pages.DOCS.glob("*.md")}
    return {page: _BLOCK.sub(fill, text) for page, text in texts.items()}


def store_paper(folder: Path) -> None:
    shutil.copy(folder / "results.json", RESULTS / "paper.json")
    for name in ("contraction.png", "depth.png"):
        shutil.copy(folder / name, FIGURES)


def store_peers(path: Path) -> None:
    """Keep the medians of pytest-benchmark's file, and nothing that names the machine.

    A run of some of the comparisons replaces only those.
    """
    run = json.loads(path.read_bytes())
    kept = {
        each["fullname"].split("/")[-1].replace("test_", "").replace(".py::", " "): {
            name: float(f"{value:.4g}")
            for name, value in ({"seconds": each["stats"]["median"]} | each["extra_info"]).items()
        }
        for each in run["benchmarks"]
    }
    stored = RESULTS / f"peers-{run['machine_info']['jax']}.json"
    kept = (json.loads(stored.read_bytes()) if stored.exists() else {}) | kept
    rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in kept.items())
    stored.write_text(f"{{\n{rows}\n}}\n")
    if any("time_to_error" in name for name in kept):
        time_to_error_figure.draw(stored, FIGURES / "time-to-error.png")


def store_figures() -> None:
    conventions_figure.draw(FIGURES / "conventions.png")
    wrong_result_figure.draw(FIGURES / "converged-and-wrong.png")
    for page in pages.PAGES:
        if any("savefig" in sample for sample in pages.samples(page)):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                pages.run(page)
                for plot in Path().glob("*.png"):
                    shutil.copy(plot, FIGURES)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", type=Path, help="the folder of a full `twt reproduce`")
    parser.add_argument("--peers", type=Path, help="the JSON file of `nox -s peers`")
    parser.add_argument("--figures", action="store_true", help="draw the tutorials' plots")
    args = parser.parse_args()
    if args.paper:
        store_paper(args.paper)
    if args.peers:
        store_peers(args.peers)
    if args.figures:
        store_figures()
    for page, text in pages_with_tables().items():
        page.write_text(text, encoding="utf-8")
