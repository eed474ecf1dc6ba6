"""Compiling for a device, running there, and reading its memory."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .measures import planned_bytes

PLATFORMS = ["cpu", "gpu"]


def available() -> dict[str, Any]:
    """The first device of each platform that this machine has."""
    present = [*jax.devices("cpu"), *jax.devices()]
    return {d.platform: d for d in reversed(present) if d.platform in PLATFORMS}


def default_device() -> Any:
    return jax.devices()[0]


def device_for(platform: str) -> Any:
    """The device, or the error that makes asv skip a benchmark."""
    if platform not in available():
        raise NotImplementedError(f"This machine has no {platform}.")
    return available()[platform]


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled function with its arguments. Calling it waits for the result."""

    compiled: Any
    arrays: Any
    device: Any

    def __call__(self) -> Any:
        return jax.block_until_ready(self.compiled(self.arrays))

    def given(self, *args: Any) -> "Program":
        """The same program on other values of the same shapes."""
        arrays = jax.device_put(eqx.filter(args, eqx.is_array), self.device)
        return dataclasses.replace(self, arrays=arrays)

    def peak_bytes(self) -> int:
        """The most memory that a run holds. A GPU keeps one peak for the life of the process."""
        if self.device.platform != "cpu":
            self()
            return self.device.memory_stats()["peak_bytes_in_use"]
        return planned_bytes(self.compiled)  # a CPU keeps no statistics


def compile_on(device: Any, fn: Callable[..., Any], *args: Any) -> Program:
    """Trace and compile `fn(*args)`. Arrays stay arguments, so that XLA cannot fold them away."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    arrays = jax.device_put(arrays, device)
    lowered = jax.jit(lambda arrays: fn(*eqx.combine(arrays, rest))).lower(arrays)
    return Program(lowered.compile(), arrays, device)
