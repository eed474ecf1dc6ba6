import os

from ._causal.data.identifiability import check_identifiable
from ._causal.data.recordings import Runs
from ._causal.data.resampling import evenly_spaced
from ._causal.interface import Interface
from ._causal.training.from_data import learn_from
from ._causal.training.store import Store
from ._recipe import Recipe, as_causal, to_json
from ._surrogate import Surrogate


def fit(
    runs: Runs,
    recipe: Recipe | None = None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Surrogate:
    """Learn a module from recordings alone, in the causal form.

    The surrogate is a module itself, for `twt.connect` and `twt.System`. It also serves as the
    operator or the guide of a black box with the same ports.

    Args:
        runs: The recordings. A tenth of them, and at least one, are held out whole.
        recipe: How to train. Its `runs` and `ranges` do not apply.
        checkpoint: A file to save progress in, and to resume from if it exists.
        progress: Whether to draw a progress bar on standard error.

    Returns:
        The `Surrogate`. Its `held_out` is its error on the runs that were held out.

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
    store = Store(checkpoint, {"recordings": data.digest(), "options": to_json(recipe)})
    return learn_from(data, interface, recipe, store, progress)
