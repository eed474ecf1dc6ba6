"""What is left to try when an iteration does not converge."""

from typing import Any, NamedTuple

from .._model.solution import RESULTS, SHORTER_WINDOW, WAYS_TO_CONVERGE


class Remedies(NamedTuple):
    """Leaves out what the solve does already, and what its operator does not allow."""

    can_shorten: bool = True  # the window
    is_tied: bool = False  # an operator, to its window
    is_newton: bool = False

    @property
    def ways(self) -> str:
        if self.is_tied:
            first = "Use an" if self.is_newton else "Use solver=twt.Newton(), or an"
            return (
                f"{first} operator that is made for a shorter window: this one is tied to its own. "
                "A surrogate is trained for one with twt.learn.Recipe(window=...)."
            )
        ways = ["a shorter `window`"] * self.can_shorten + ["a smaller step"]
        *others, last = ways + ["twt.Newton()"] * (not self.is_newton)
        return f"Use {', '.join(others)}{' or ' * bool(others)}{last}."

    def message(self, result: Any) -> str:
        text = RESULTS[result].replace(WAYS_TO_CONVERGE, self.ways)
        return text if self.can_shorten and not self.is_tied else text.replace(SHORTER_WINDOW, "")
