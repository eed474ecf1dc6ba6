"""The option `-k`."""

from collections.abc import Callable

from .._runner import selection
from ._errors import UsageError


def parse(expression: str) -> Callable[[str], bool]:
    try:
        return selection.parse(expression, "-k")
    except ValueError as error:
        raise UsageError(str(error)) from None
