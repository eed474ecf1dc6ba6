import os

from ._causal.data.copies import experiments, without_copies
from ._causal.data.identifiability import check_identifiable
from ._causal.data.recordings import Runs
from ._causal.data.resampling import evenly_spaced
from ._causal.interface import Interface
from ._causal.training.first_state import start_alike
from ._causal.training.from_data import Learner
from ._causal.training.store import Store
from ._recipe import Recipe, as_causal, to_json
from ._surrogate import Surrogate

_FEWEST_SAMPLES = 60  # of a single recording: fewer leave under ten to judge it by


def fit(
    runs: Runs,
    recipe: Recipe | None = None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Surrogate:
    """Learn a module from recordings alone, in the causal form.

    The surrogate is a module itself, for `twt.connect` and `twt.System`. It also serves as the
    operator or the guide of a black box with the same ports. It starts from the `x0` that a solve
    gives it: the first values of its outputs, unless the runs had an `x0` of their own.

    Args:
        runs: The recordings. A tenth of them, and at least one, are held out whole, each with the
            runs that repeat or overlap it. Of a single recording, a stretch is held out.
        recipe: How to train. Its `runs` and `ranges` do not apply.
        checkpoint: A file to save progress in, and to resume from if it exists.
        progress: Whether to draw a progress bar on standard error.

    Returns:
        The `Surrogate`. Its `held_out` is its error on what was held out.

    Raises:
        ValueError: The recordings cannot identify the module, as when an input never moves.

    Examples:
        Step responses of `y' = u − y`, at ten heights:

        >>> ts, heights = np.linspace(0, 4, 41), np.linspace(-1, 1, 10)[:, None, None]
        >>> us = heights * (ts >= 1)[:, None]
        >>> ys = us * (1 - np.exp(1 - ts))[:, None]
        >>> runs = twt.learn.Runs(ts, us, ys, inputs=["heat"], outputs=["temperature"])
        >>> room = twt.learn.fit(runs, twt.learn.Recipe(steps=100), progress=False)
        >>> room.held_out.median < 0.01
        True
    """
    if not isinstance(runs, Runs):
        raise TypeError(f"`runs` must be a twt.learn.Runs, got {runs!r:.80}.")
    recipe, (data, grid) = as_causal(recipe), evenly_spaced(runs)
    settings = {"recordings": data.digest(), "options": to_json(recipe)}
    data = without_copies(data)
    check_identifiable(data, runs.inputs)
    interface = Interface(
        inputs=runs.inputs,
        outputs=runs.outputs,
        convention="linear",
        grid=grid,
        names=data.names,
        texts=(),
        is_recorded=True,
    )
    groups = experiments(data)
    if not groups.any():
        _check_single(data.valid.sum(1).max(), has_x0=runs.x0 is not None)
    learner = Learner(interface, recipe, Store(checkpoint, settings), progress)
    if groups.any() and (runs.x0 is not None or start_alike(data)):
        return learner.from_same_start(data, groups)
    return learner.from_own_starts(data, groups)


def _check_single(samples: int, has_x0: bool) -> None:
    if has_x0:
        raise ValueError(
            "One experiment cannot show what its `x0` does. Leave out `x0`: the model then starts "
            "from the first values of its outputs."
        )
    if samples < _FEWEST_SAMPLES:
        raise ValueError(
            f"A single recording needs at least {_FEWEST_SAMPLES} samples, so that a stretch can "
            f"be held out, got {samples}. Record for longer, or record at least two runs."
        )
