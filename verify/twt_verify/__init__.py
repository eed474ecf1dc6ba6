"""Checks whether a system, its operator and its gradients can be trusted, and what they cost."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import strategies
    from ._bench.asv import asv_suite
    from ._bench.measure import measure
    from ._case import Case
    from ._checks.registry import checks, register
    from ._finding import Finding, Measurement, Skip
    from ._report import Report
    from ._runner.parametrize import parametrize_with_checks
    from ._runner.verify import verify

__all__ = [
    "Case",
    "Finding",
    "Measurement",
    "Report",
    "Skip",
    "asv_suite",
    "checks",
    "measure",
    "parametrize_with_checks",
    "register",
    "strategies",
    "verify",
]

# Loaded on first use, so that `twt --help` does not wait for JAX.
_HOMES = {
    "Case": "_case",
    "Finding": "_finding",
    "Measurement": "_finding",
    "Report": "_report",
    "Skip": "_finding",
    "asv_suite": "_bench.asv",
    "checks": "_checks.registry",
    "measure": "_bench.measure",
    "parametrize_with_checks": "_runner.parametrize",
    "register": "_checks.registry",
    "verify": "_runner.verify",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".{_HOMES.get(name, name)}", __name__)
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
