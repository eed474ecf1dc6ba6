"""The error that a user gets for each kind of failure, with its remedy."""

from ..._base.printable import printable
from ..._model.errors import StepRejected, Unreliable
from .._archive.description import Description
from .._native.messages import Failure
from .experiment import Experiment

_REPLAY = "set `fmu.resumable = False` to replay it from the start instead"
_REMEDIES = {
    "load": "Install the libraries that it needs, or export it for this system.",
    "incomplete": f"Export it again. If that function handles its state, {_REPLAY}.",
    "instantiate": "Check that it has the licence, the files and the tools that it needs.",
    "start": "Check its `params` and the first values of its inputs.",
    "step": "Check its `params` and the range of its inputs.",
    "fatal": "Check its `params` and the range of its inputs.",
    "discard": "Check the range of its inputs.",
    "ended": "End the grid by that time, or change what makes the FMU stop.",
    "rollback": f"It declares that it can roll back, but seems unable to, so {_REPLAY}.",
    "timeout": f"Raise `timeout` if it is only slow. If it hangs after a rollback, {_REPLAY}.",
    "crash": f"Check its `params` and inputs. If it crashes after a rollback, {_REPLAY}.",
    "stopped": "The solve has ended, or another instance had a fatal error. Solve again.",
}
_CAUSED_BY_INPUTS = ("start", "step", "discard", "ended")


def unreliable_rollback(description: Description, cause: str) -> Unreliable:
    return Unreliable(f"{description.label} failed: {cause}. {_REMEDIES['rollback']}", "rollback")


def explain(
    failure: Failure, description: Description, experiment: Experiment, start: float, end: float
) -> RuntimeError:
    """For a run from `start` to `end`."""
    kind, sentences = failure.kind, [_REMEDIES[failure.kind]]
    if kind in ("step", "discard") and experiment.pace is None:
        if experiment.advice:
            sentences = [experiment.advice]
        elif kind == "discard":
            sentences.append("If the step is too long for it, use more steps.")
        sentences.append("If it takes steps of one length only, pass that as `step`.")
    own_stop = description.experiment.stop
    passes_own_stop = experiment.stop is None and own_stop is not None and start <= own_stop < end
    if kind in _CAUSED_BY_INPUTS and passes_own_stop:
        sentences.append(f"If it needs a stop time to go past t = {own_stop:g}, {_REPLAY}.")
    lines = "".join(f"\n    {printable(line)}" for line in failure.log)
    message = f"{description.label} failed: {printable(failure.cause)}. {' '.join(sentences)}"
    message += f"\nIts log ends with:{lines}" * bool(lines)
    if kind == "rollback":
        return Unreliable(message, "rollback")
    # Without rollback, each attempt has a process of its own, which a fatal error cannot outlive.
    can_retry = kind in _CAUSED_BY_INPUTS or (kind == "fatal" and not experiment.rolls_back)
    return StepRejected(message) if can_retry else RuntimeError(message)
