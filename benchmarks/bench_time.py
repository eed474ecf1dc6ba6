"""Seconds. They are recorded and plotted, and too noisy for the regression gate."""

import functools
import tempfile
from pathlib import Path
from typing import Any, ClassVar

import jax

import twt

from . import command
from .measures import PLATFORMS, Compiled, compile_on, device_for
from .problems import GRID, OPERATORS, diffusive, solve, solve_gradient

TASKS = {"solve": solve, "gradient": solve_gradient}


@functools.cache  # asv calls `setup` before every sample
def _program(platform: str, task: str, operator: str, modules: int) -> Compiled:
    options = {"operator": OPERATORS[operator]()}
    return compile_on(device_for(platform), TASKS[task], diffusive(modules), GRID, options)


class Compilation:
    """Tracing and compiling, from cold caches."""

    params: ClassVar = [PLATFORMS, list(TASKS), list(OPERATORS)]
    param_names: ClassVar = ["device", "task", "operator"]
    version = "1"
    number, repeat, rounds, warmup_time = 1, 2, 1, 0

    def setup(self, platform: str, task: str, operator: str) -> None:
        self.device = device_for(platform)
        self.arguments = diffusive(), GRID, {"operator": OPERATORS[operator]()}
        jax.config.update("jax_enable_compilation_cache", False)
        jax.clear_caches()

    def time_compile(self, _: str, task: str, operator: str) -> None:
        compile_on(self.device, TASKS[task], *self.arguments)


class SteadyState:
    """One call of a compiled program."""

    params: ClassVar = [PLATFORMS, list(TASKS), list(OPERATORS), [20, 200]]
    param_names: ClassVar = ["device", "task", "operator", "modules"]
    version = "1"
    repeat, rounds = (3, 10, 3.0), 1

    def setup(self, *cell: Any) -> None:
        self.program = _program(*cell)

    def time_run(self, *_: Any) -> None:
        self.program()


class Verdict:
    """`twt verify examples/model.py` as a process, with an empty cache and with a filled one."""

    params: ClassVar = [["cpu"], ["first", "repeated"]]
    param_names: ClassVar = ["device", "run"]
    version = "1"
    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 300

    def setup(self, platform: str, run: str) -> None:
        self.cache = tempfile.TemporaryDirectory()
        if run == "repeated":
            self.time_verify(platform, run)

    def teardown(self, *_: str) -> None:
        self.cache.cleanup()

    def time_verify(self, platform: str, _: str) -> None:
        model = Path(__file__).parents[1] / "examples" / "model.py"
        command.verify(self.cache.name, model, JAX_PLATFORMS=platform)


class Training:
    """51,200 examples through the default network, drawn and then solved with. No compilation."""

    params: ClassVar = [PLATFORMS]
    param_names: ClassVar = ["device"]
    version = "1"
    number, repeat, rounds = 1, 3, 1
    warmup_time = 0.1  # asv then makes one call that it does not time, which compiles

    def setup(self, platform: str) -> None:
        if not hasattr(getattr(twt, "learn", None), "train"):
            raise NotImplementedError("This commit cannot train.")
        self.device = device_for(platform)

    def time_train(self, _: str) -> None:
        recipe = twt.learn.Recipe(steps=100, batch=512)
        with jax.default_device(self.device):
            jax.block_until_ready(twt.learn.train(diffusive(), GRID, recipe, progress=False))
