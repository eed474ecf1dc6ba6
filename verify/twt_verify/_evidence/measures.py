"""The measures that `twt bench`, baselines, the paper's experiments and our own benchmarks share.

The benchmarks load this file by its path, to measure old commits as they do new ones. So it uses
nothing but the names that twt has always had.
"""

import dataclasses
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

import twt

Key = TypeVar("Key")

PLATFORMS = ["cpu", "gpu"]
SLACK = 1.05  # the growth of a count or of the memory that is no regression
_FEWEST_CALLS, _MOST_CALLS = 3, 31
_SECONDS_EACH = 0.3  # spent on timing one function, if its fewest calls fit in that
TOO_LONG_TO_REPEAT = 3.0  # seconds


def relative_error(value: ArrayLike, reference: ArrayLike) -> float:
    """`‖value − reference‖₂ / ‖reference‖₂`."""
    with np.errstate(over="ignore", invalid="ignore"):  # a diverged result is a measurement too
        error = np.linalg.norm(np.subtract(value, reference))
        return float(error / np.linalg.norm(np.asarray(reference)))


def most_allowed(before: float, round_off: float, factor: float = SLACK) -> float:
    """The largest figure that is no regression. Another CPU may add `round_off` to any."""
    return max(factor * before, before + round_off)


def available() -> dict[str, Any]:
    """The first device of each platform that this machine has."""
    present = [*jax.devices("cpu"), *jax.devices()]
    return {d.platform: d for d in reversed(present) if d.platform in PLATFORMS}


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.devices(chosen)[0] if isinstance(chosen, str | None) else chosen


def planned_bytes(compiled: Any) -> int:
    """The memory that XLA sets aside for a compiled program, with its arguments and results."""
    plan = compiled.memory_analysis()
    held = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    return held - plan.alias_size_in_bytes


def bytes_taken(device: Any, run: Callable[[], Any], allocate: Callable[[int], Any]) -> int:
    """How far `run` raises the device's use of memory, by the device's own statistics.

    Its peak cannot be reset, so a ballast first brings the use up to the peak so far.
    """
    before = device.memory_stats()
    ballast = allocate(before["peak_bytes_in_use"] - before["bytes_in_use"])
    in_use = device.memory_stats()["bytes_in_use"]
    run()
    del ballast
    return device.memory_stats()["peak_bytes_in_use"] - in_use


@dataclasses.dataclass(frozen=True)
class Compiled:
    """A compiled function with its arguments. Calling it waits for the result."""

    compiled: Any
    arrays: Any
    device: Any

    def __call__(self) -> Any:
        return jax.block_until_ready(self.compiled(self.arrays))

    def given(self, *args: Any) -> "Compiled":
        """The same program on other values of the same shapes."""
        return dataclasses.replace(self, arrays=_placed(args, self.device))

    def peak_bytes(self) -> int:
        """The most memory that a run holds, with its arguments and results."""
        if not self.device.memory_stats():  # a CPU keeps none
            return planned_bytes(self.compiled)

        def allocate(size: int) -> Any:
            return jnp.zeros(size, np.uint8, device=self.device).block_until_ready()

        arguments = self.compiled.memory_analysis().argument_size_in_bytes
        return arguments + bytes_taken(self.device, self, allocate)


def _placed(args: Any, device: Any) -> Any:
    """The arrays of `args` on `device`, except those that the user has spread over several."""

    def place(array: Any) -> Any:
        is_spread = isinstance(array, jax.Array) and len(array.devices()) > 1
        return array if is_spread else jax.device_put(array, device, may_alias=True)

    arrays = eqx.filter(args, eqx.is_array)
    placed = jax.tree.map(place, arrays)
    return arrays if any(len(a.devices()) > 1 for a in jax.tree.leaves(placed)) else placed


def trace_on(device: Any, fn: Callable[..., Any], *args: Any) -> Callable[..., Compiled]:
    """Trace `fn(*args)`. Any thread may then compile it, by a call with the compiler's options.

    Arrays stay arguments, so that XLA cannot fold them away.
    """
    arrays, rest = _placed(args, device), eqx.filter(args, eqx.is_array, inverse=True)
    lowered = jax.jit(lambda arrays: fn(*eqx.combine(arrays, rest))).lower(arrays)
    return lambda **options: Compiled(lowered.compile(options or None), arrays, device)


def compile_on(device: Any, fn: Callable[..., Any], *args: Any) -> Compiled:
    return trace_on(device, fn, *args)()


def counting_adjoint() -> tuple[twt.ImplicitAdjoint, Callable[[], int]]:
    """An adjoint, and a function that says how many products with `I − Jᵀ` it has made."""
    products = []

    class Counting(twt.ImplicitAdjoint):
        def invert(self, mv: Any, b: Any, converged: Any, throw: bool) -> Any:
            def counted(v: Any) -> Any:
                jax.debug.callback(lambda _: products.append(1), v)
                return mv(v)

            return super().invert(counted, b, converged, throw)

    def count() -> int:
        jax.effects_barrier()
        return len(products)

    return Counting(), count


def seconds_of(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def median_seconds(calls: Mapping[Key, Callable[[], Any]]) -> dict[Key, float]:
    """The calls take turns, so that a machine whose speed drifts slows them all alike."""
    samples = {key: [seconds_of(call)] for key, call in calls.items()}
    turns = []
    for key, (first,) in samples.items():
        if first < TOO_LONG_TO_REPEAT:
            wanted = int(np.clip(_SECONDS_EACH / max(first, 1e-9), _FEWEST_CALLS, _MOST_CALLS))
            turns += [(n / (wanted - 1), key) for n in range(1, wanted)]
    for _, key in sorted(turns, key=lambda turn: turn[0]):
        samples[key].append(seconds_of(calls[key]))
    return {key: statistics.median(seconds) for key, seconds in samples.items()}
