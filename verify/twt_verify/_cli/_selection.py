"""The option `-k`."""

from collections.abc import Callable

from .. import _selection
from ._errors import UsageError


def parse(expression: str) -> Callable[[str], bool]:
    try:
        return _selection.parse(expression)
    except ValueError as error:
        raise UsageError(f"-k: {error}") from None
