import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, Literal

from .._base.arguments import check_count
from .._core.basis import Chebyshev, Samples
from .._model.ranges import check_ranges

_COUNTS = {
    "width": (2, math.inf),
    "blocks": (1, 256),  # forty times the paper's; it bounds the work that a file can ask for
    "steps": (1, 2**24),  # a checkpoint counts them in float32
    "batch": (1, math.inf),
    "reuse": (1, math.inf),
    "runs": (2, math.inf),  # one to learn from, and one to hold out
    "substeps": (1, math.inf),
    "seed": (0, 2**31 - 1),  # beyond which a key depends on JAX's precision
}
_CHOICES = {
    "form": (None, "causal"),
    "loss": ("norm", "mse"),
    "penalty": (None, "probe", "power"),
    "odd": (False, True),
}
_DATA_OPTIONS = ("ranges", "perturbation", "buffered", "substeps", "seed")
_LARGEST = {
    "learning_rate": 1,
    "perturbation": 1,
    "buffered": 1,
    "penalty_weight": math.inf,
    "penalty_bound": math.inf,
    "penalty_start": 1,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """Everything about a training run but the system and the grid.

    The causal form does not use `window`, `buffered` and `reuse`, and refuses `basis`, `odd`,
    `penalty` and `segments`.

    Attributes:
        form: `"causal"` is a network of learned filters, which needs few runs and serves any
            window. `None` means that too, but for a `Dynamics`, which then gets a network that
            maps a whole window at once.
        runs: The most runs of the module that the causal form may spend.
        window: Steps per window. `grid.steps` gives the whole-trajectory form, which keeps its
            state latent. `None` takes the divisor of `grid.steps` nearest to 25, or a shorter one
            if the coupling is too strong for that.
        basis: What the waveforms are expressed in.
        ranges: `(low, high)` to draw from, by name: `"params.mu"`, `"x0[:, 0]"`, `"coupling.k"`,
            or `"coupling"` for a factor on all inputs. The causal form takes the name of an
            input in place of `"coupling.k"`. The rest surrounds the given system.
        perturbation: Typical size of the errors added to the outputs in a coupled run, relative
            to their spread. They teach the network its derivative. The causal form adds them to
            the inputs.
        buffered: Share of the data that comes from the paper's rolling buffer.
        substeps: RK4 steps between two samples.
        width: Width of the network; the paper's is 768. The causal form has two networks of half
            that width.
        blocks: Its residual blocks; the paper has 6. For the causal form, its hidden layers.
        odd: Whether negating the state and the input negates the output. The network then has
            half as much to learn, but jumps by its own error where `x0[0]` changes sign.
        steps: Optimiser steps.
        batch: Examples per step. The causal form takes whole runs, of 8 samples for each example.
        reuse: How often each example is used before fresh ones replace it.
        learning_rate: The peak rate, which falls linearly to zero.
        loss: `"norm"` of each example's error, or the paper's `"mse"`.
        penalty: On the derivative of outputs by inputs. `"probe"` is the paper's mean square gain
            in random directions; `"power"` is the spectral radius in excess of `penalty_bound`.
        penalty_weight: The penalty's factor in the loss.
        penalty_bound: The spectral radius that `"power"` leaves alone.
        penalty_start: Share of the steps that pass before the penalty applies.
        seed: Decides the data and the initial weights.
        segments: For the whole-trajectory form, the recipe of a second, small network for short
            windows. The first network then only guesses the states, and a fixed stack of layers
            corrects the guess by multiple shooting. The data options are those of the outer recipe.
    """

    window: int | None = None
    basis: Samples | Chebyshev = dataclasses.field(default_factory=Samples)
    ranges: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    perturbation: float = 0.2
    buffered: float = 0.125
    substeps: int = 1
    width: int = 64
    blocks: int = 3
    odd: bool = False
    steps: int = 6000
    batch: int = 512
    reuse: int = 2
    learning_rate: float = 1e-2
    loss: Literal["norm", "mse"] = "norm"
    penalty: Literal["probe", "power"] | None = None
    penalty_weight: float = 0.1
    penalty_bound: float = 0.5
    penalty_start: float = 0.5
    seed: int = 0
    form: Literal["causal"] | None = None
    runs: int = 200
    segments: "Recipe | None" = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {"ranges": check_ranges(self.ranges)}
        if self.window is not None:
            checked["window"] = check_count(self.window, "window")
        for name, (minimum, maximum) in _COUNTS.items():
            checked[name] = check_count(getattr(self, name), name, minimum)
            if checked[name] > maximum:
                raise ValueError(f"`{name}` must be at most {maximum}, got {checked[name]}.")
        for name, largest in _LARGEST.items():
            value = getattr(self, name)
            if not _is_finite(value) or not 0 <= value <= largest:
                raise ValueError(f"`{name}` must be a number from 0 to {largest}, got {value!r}.")
            checked[name] = float(value)
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"`{name}` must be one of {choices}, got {getattr(self, name)!r}.")
        if not isinstance(self.basis, Samples | Chebyshev):
            raise TypeError(
                f"`basis` must be twt.Samples() or twt.Chebyshev(n), got {self.basis!r:.80}."
            )
        if self.segments is not None:
            _check_segments(self.segments)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        return hash(repr(self))


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _check_segments(segments: Any) -> None:
    if not isinstance(segments, Recipe):
        raise TypeError(f"`segments` must be a twt.learn.Recipe, got {segments!r:.80}.")
    for name in (*_DATA_OPTIONS, "form", "odd", "segments"):
        if getattr(segments, name) != getattr(Recipe(), name):
            raise ValueError(f"Leave `{name}` out of `segments`, and set it in the outer recipe.")


def segment_recipe(recipe: Recipe) -> Recipe:
    """`recipe.segments`, with the data options of `recipe`."""
    assert recipe.segments is not None
    return dataclasses.replace(recipe.segments, **{n: getattr(recipe, n) for n in _DATA_OPTIONS})


def check_recipe(recipe: Any) -> Recipe:
    if not isinstance(recipe, Recipe | None):
        raise TypeError(f"`recipe` must be a twt.learn.Recipe, got {recipe!r:.80}.")
    return recipe or Recipe()


def as_causal(recipe: Any) -> Recipe:
    recipe, default = check_recipe(recipe), Recipe()
    for name in ("basis", "odd", "penalty", "segments"):
        if getattr(recipe, name) != getattr(default, name):
            raise ValueError(f"The causal form has no use for `{name}`. Leave it out.")
    return dataclasses.replace(recipe, form="causal", window=None)


def to_json(recipe: Recipe) -> dict[str, Any]:
    """The basis is written as its number of Chebyshev coefficients, or `None` for samples."""
    basis = recipe.basis.n if isinstance(recipe.basis, Chebyshev) else None
    fields: dict[str, Any] = vars(recipe) | {"basis": basis}
    del fields["segments"]  # older formats lack it
    if recipe.segments is not None:
        fields["segments"] = to_json(recipe.segments)
    if recipe.form is None:  # format 1 has neither, and its forms use neither
        del fields["form"], fields["runs"]
    return fields


def from_json(fields: dict[str, Any]) -> Recipe:
    basis = Samples() if fields["basis"] is None else Chebyshev(fields["basis"])
    segments = from_json(fields["segments"]) if "segments" in fields else None
    return Recipe(**fields | {"basis": basis, "segments": segments})
