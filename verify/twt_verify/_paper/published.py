"""The paper's numbers. Only the code that compares and shows results may import this."""

import tomllib
from importlib import resources
from typing import Any

PAPER: dict[str, Any] = tomllib.loads(
    (resources.files("twt_verify._paper") / "published.toml").read_text(encoding="utf-8")
)


def table_2(mu: float, coupling: float) -> float:
    sweep = PAPER["sweep"]
    return sweep["errors"][sweep["mus"].index(mu)][sweep["couplings"].index(coupling)]
