"""The errors of a run that the march acts on."""

import pickle


class StepRejected(RuntimeError):
    """Raise this in a black box's `run` for inputs that it cannot take.

    Inputs are only trial values until a window has converged, so twt tries again with another guess
    or a shorter window. The error reaches the caller of `twt.solve` only if that does not help. An
    FMU raises it for a discard, an error or an early end.

    Args:
        message: What is wrong with the inputs.

    Examples:
        >>> def run(ts, x0, us, params):
        ...     if (us < 0).any():
        ...         raise twt.StepRejected("The pressure is negative.")
        ...     return np.sqrt(us), None
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(message)


class Unreliable(RuntimeError):
    """A way of returning to a state has proved untrue."""

    def __init__(self, message: str, feature: str = "") -> None:
        super().__init__(message)
        self.feature = feature


class StartAgain(Exception):
    """A module now does without a feature, so its earlier results and states do not count."""


class NotPicklable(pickle.PicklingError, TypeError):
    """A run or its answer cannot pass between processes. No other run will either."""


def refusal() -> TypeError:
    return TypeError(
        "A solve with a black box cannot run under jax.jit, jax.grad or jax.vmap: a box is Python "
        "code that JAX cannot trace, and it has no derivatives. Call twt.solve outside the "
        "transformation. For a gradient, use finite differences, or solve with a surrogate of "
        "each box from twt.learn.train."
    )
