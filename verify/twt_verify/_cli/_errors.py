import contextlib
import sys
import warnings
from collections.abc import Iterator

INTERRUPTED = 130  # as a shell reports Ctrl-C


class UsageError(Exception):
    """The call or its target is wrong. The command prints the message and exits with 2."""


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Without the line of Python that gave them, which a user of the command did not write."""
    from .._render.words import printable

    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_: print(
            printable(f"warning: {text}"), file=sys.stderr
        )
        yield
