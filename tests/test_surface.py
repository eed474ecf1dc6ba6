"""The public names, signatures and flags. A released line may gain optional arguments, no more.

After adding to the surface, `python tests/test_surface.py` rewrites the record.
"""

import argparse
import dataclasses
import inspect
import re
from pathlib import Path

import twt
import twt_verify
from twt_verify._cli import build_parser

RECORD = Path(__file__).parent / "fixtures" / "public-surface.txt"
# What the core's own parts call on each other.
INTERNAL = {
    "init",
    "step",
    "can_retreat",
    "is_locally_convergent",
    "rtol_for",
    "fixed_point",
    "invert",
    "model",
    "signature",
}


def signature(fn):
    def bare(parameter):
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, str | int | float | None):
            default = "<default>"
        return parameter.replace(annotation=parameter.empty, default=default)

    found = inspect.signature(fn)
    text = str(found.replace(parameters=map(bare, found.parameters.values())))
    return re.sub(r" -> .*", "", text).replace("'<default>'", "...")


def members(kind):
    names = (
        {field.name for field in dataclasses.fields(kind)}
        if dataclasses.is_dataclass(kind)
        else set()
    )
    for base in kind.__mro__:
        if base.__module__.startswith("twt"):
            names |= set(vars(base))
    return sorted(name for name in names - INTERNAL if name[0] != "_" or name == "__call__")


def describe(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from describe(value)
        elif value is twt.RESULTS:
            yield from (f"{path}.{member}" for member in value._name_to_item)
        elif value is twt_verify.Skip or value is twt.SolveError:
            yield path
        else:
            yield path + ("" if value is twt.learn.Surrogate else signature(value))  # never built
            for member in members(value) if inspect.isclass(value) else []:
                method = inspect.getattr_static(value, member, None)
                is_method = inspect.isfunction(method) or isinstance(method, classmethod)
                yield f"{path}.{member}" + (signature(getattr(value, member)) if is_method else "")


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions:
            yield f"twt {name} {' '.join(action.option_strings) or action.metavar}"


def surface():
    return [*describe(twt), *describe(twt_verify), *flags()]


def test_the_surface_is_the_recorded_one():
    assert surface() == RECORD.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    RECORD.write_text("\n".join(surface()) + "\n", encoding="utf-8")
