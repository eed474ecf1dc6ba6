"""The options that change a target: `--stop`, `--steps`, `--tolerance` and `--set`."""

import argparse
import contextlib
import dataclasses
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ._errors import UsageError

if TYPE_CHECKING:
    import twt

    from .._case import Case

Values = dict[str, dict[str, Any]]  # by module and name


def add_arguments(parser: argparse.ArgumentParser, *, judges: bool) -> None:
    parser.add_argument("--stop", metavar="T", type=float, help="the end time")
    parser.add_argument("--steps", metavar="N", type=int, help="the number of steps in the grid")
    parser.add_argument(
        "--tolerance",
        metavar="E",
        type=float,
        help="the relative error to solve to; the grid then only gives the times of the outputs",
    )
    parser.add_argument(
        "--set",
        metavar="MODULE.NAME=VALUE",
        action="extend",
        nargs="+",
        default=[],
        help="set parameters, as in pump.gain=2.5",
    )
    if judges:
        parser.add_argument(
            "--on-grid",
            action="store_true",
            help="solve with the grid's own steps, and hold that result to --tolerance",
        )


@dataclasses.dataclass(frozen=True)
class Overrides:
    stop: float | None = None
    steps: int | None = None
    tolerance: float | None = None
    on_grid: bool = False
    values: Values = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(args: argparse.Namespace) -> "Overrides":
        values: Values = {}
        for setting in args.set:
            target, equals, text = setting.partition("=")
            module, _, name = target.partition(".")
            if not (equals and module and name):
                raise UsageError(f"--set takes MODULE.NAME=VALUE, got {setting!r}.")
            values.setdefault(module, {})[name] = _value(text)
        on_grid = getattr(args, "on_grid", False)
        return Overrides(args.stop, args.steps, args.tolerance, on_grid, values)

    def judgement(self) -> dict[str, Any]:
        """The arguments of a `Case` that the tolerance changes."""
        if self.tolerance is None:
            return {"adaptive": False} if self.on_grid else {}
        return {"tolerance": self.tolerance, "adaptive": not self.on_grid}

    def applied_to(self, case: "Case") -> "Case":
        """For a case from Python. With only `stop`, the step stays about as long."""
        import twt

        changes = self.judgement()
        if self.stop is not None or self.steps is not None or self.values:
            old = case.grid
            span = twt.Grid(old.t1 if self.stop is None else self.stop, 1, old.t0)
            steps = max(1, round(span.dt / old.dt)) if self.steps is None else self.steps
            grid, system = twt.Grid(span.t1, steps, old.t0), _with_values(case.system, self.values)
            changes |= {"system": system, "grid": grid}
        return dataclasses.replace(case, **changes) if changes else case


def _value(text: str) -> Any:
    """A number, a truth value, a list or a quoted string as in JSON, or else the text itself."""
    for read in (json.loads, float, {"True": True, "False": False}.__getitem__):
        with contextlib.suppress(ValueError, KeyError):
            return read(text)
    return text


def _with_values(system: "twt.System", values: Values) -> "twt.System":
    import twt

    def changed(module: str, old: Any) -> Any:
        if isinstance(old, twt.Shared):
            return twt.Shared(changed(module, old.value))
        if isinstance(old, list):
            return [changed(module, each) for each in old]
        known = old if isinstance(old, Mapping) else {}
        is_checked = isinstance(system.dynamics[module], twt.fmi.FMU)
        if unknown := [name for name in values[module] if name not in known and not is_checked]:
            raise UsageError(f"The `params` of {module!r} have no {unknown[0]!r}: {list(known)}.")
        return {**known, **values[module]}

    modules = list(system.dynamics) if isinstance(system.dynamics, dict) else []
    if unknown := [module for module in values if module not in modules]:
        raise UsageError(f"--set names {unknown[0]!r}, and the named modules are {modules}.")
    if not values:
        return system
    params = system.params | {module: changed(module, system.params[module]) for module in values}
    return dataclasses.replace(system, params=params)


def in_terms_of_options(message: object) -> str:
    text = str(message)
    for argument, option in (("stop",) * 2, ("steps",) * 2, ("t1", "stop"), ("params", "set")):
        text = text.replace(f"`{argument}`", f"--{option}")
    return text
