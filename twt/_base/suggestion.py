import difflib
from collections.abc import Iterable
from typing import Any


def suggestion(name: Any, known: Iterable[str]) -> str:
    """A sentence with the known name that is nearest to `name`, or else with the first few."""
    folded = {each.casefold(): each for each in known}
    if near := difflib.get_close_matches(str(name).casefold(), folded, 1):
        return f"Did you mean {folded[near[0]]!r}?"
    names = [repr(each) for each in folded.values()]
    return f"Choose from {', '.join(names[:12])}{', …' * (len(names) > 12)}." if names else ""
