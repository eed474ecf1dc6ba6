"""Enter the file of `twt bench --json` into the history, under the machine that wrote it.

`nox -s enter -- FILE [COMMIT]` runs it. COMMIT is the one that was measured, by default HEAD.
"""

import argparse
import itertools
import json
import math
import re
import subprocess
from pathlib import Path
from typing import Any

from twt_verify._bench.asv import BENCHMARKS

from .stored import RESULTS

_SUITE = "bench_cases.Leaderboard"
_COLUMNS = ["result", "params", "version", "started_at"]


def enter(report: Any, commit: str, date: int, folder: Path = RESULTS) -> Path:
    """Return the file that was written. Its other results stay."""
    if report["format"] != 1:
        raise ValueError(f"it has format {report['format']!r}, and this checkout reads 1")
    found, suites = report["environment"], json.loads((folder / "benchmarks.json").read_bytes())
    params = suites[f"{_SUITE}.track_error"]["params"]
    figures = {(repr(found["backend"]), repr(c["name"])): c["figures"] for c in report["cases"]}
    if not figures.keys() & set(itertools.product(*params)):
        raise ValueError("it has no case of the leaderboard. Run `twt bench` without a target")
    machine = _machine(found, folder)
    python = ".".join(found["python"].split(".")[:2])
    needs = {"build": "", "jax": found["jax"], "jaxlib": found["jaxlib"]}
    environment = f"virtualenv-py{python}-build-jax{needs['jax']}-jaxlib{needs['jaxlib']}"
    path = folder / machine["machine"] / re.sub(r"[^\w.]", "-", f"{commit[:8]}-{environment}.json")
    stored = {
        "commit_hash": commit,
        "env_name": environment,
        "date": date,
        "params": {k: v for k, v in machine.items() if k != "version"} | {"python": python} | needs,
        "python": python,
        "requirements": needs,
        "env_vars": {},
        "result_columns": _COLUMNS,
        "results": {},
        "durations": {},
        "version": 2,
    } | (json.loads(path.read_bytes()) if path.exists() else {})
    for figure, benchmark in BENCHMARKS.items():
        name = f"{_SUITE}.{benchmark}"
        values = [_value(figures.get(cell, {}), figure) for cell in itertools.product(*params)]
        stored["results"][name] = [values, params, suites[name]["version"], date]
    path.parent.mkdir(exist_ok=True)
    path.with_name("machine.json").write_text(json.dumps(machine, indent=4), encoding="utf-8")
    path.write_text(json.dumps(stored), encoding="utf-8")
    return path


def _value(figures: dict[str, Any], name: str) -> float:
    """asv shows NaN as n/a. The report has `null` for infinity, which asv cannot plot."""
    value = figures.get(name)
    return math.nan if value is None else float(value)


def _machine(found: dict[str, Any], folder: Path) -> dict[str, Any]:
    """As machine.py names it."""
    system, architecture = found["platform"].split()
    words = [
        architecture,
        f"{found['cores']} cores",
        *[found["device"]] * (found["backend"] != "cpu"),
    ]
    name = re.sub(r"\W+", "-", " ".join(words).lower())
    if (known := folder / name / "machine.json").exists():
        return json.loads(known.read_bytes())
    described = {"arch": architecture, "cpu": "", "num_cpu": str(found["cores"]), "os": system}
    return described | {"machine": name, "ram": "", "version": 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("commit", nargs="?", default="HEAD")
    args = parser.parse_args()
    query = ["git", "log", "-1", "--format=%H %ct", args.commit, "--"]
    if (logged := subprocess.run(query, capture_output=True, text=True)).returncode:
        parser.error(f"git does not know the commit {args.commit!r}.")
    commit, seconds = logged.stdout.split()
    try:
        print("Wrote", enter(json.loads(args.file.read_bytes()), commit, 1000 * int(seconds)))
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError):
        parser.error(f"{args.file} is not a file that `twt bench --json` wrote.")
    except (OSError, ValueError) as error:
        parser.error(f"Cannot enter {args.file}: {error}.")


if __name__ == "__main__":
    main()
