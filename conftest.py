import gc
import os
from pathlib import Path

import equinox as eqx
import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
# So that `twt verify` leaves the user's cache alone, here and in the processes that tests start.
jax.config.update("jax_enable_compilation_cache", False)
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
# Tracing makes many objects that live long, and at the default the collector takes 6% of the time.
gc.set_threshold(200_000, 50, 1000)

# No deadline, since the first example compiles.
hypothesis.settings.register_profile(
    "seeded", deadline=None, derandomize=True, max_examples=15, database=None
)
hypothesis.settings.register_profile(
    "thorough",
    deadline=None,
    max_examples=200,
    derandomize=False,  # which Hypothesis otherwise turns on where `CI` is set
    print_blob=True,
)
hypothesis.settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))

QUICK_COMPILATION = (
    "--xla_backend_optimization_level=0"
    # On nested loops, such as diffrax's, these two take three quarters of the compilation.
    " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
)
if jax.__version__.startswith("0.10."):
    QUICK_COMPILATION += (
        " --xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
        " --xla_cpu_parallel_codegen_split_count=1"
    )


def pytest_configure(config):
    """Compile without optimisation, which is most of the tests' time.

    Timed benchmarks and `pytest -m optimised` compile as users do.
    """
    if config.getoption("markexpr").startswith("optimised"):
        return
    studies = any("benchmarks" in each and "history" not in each for each in config.args)
    if studies and not config.getoption("benchmark_disable", False):
        return
    jax.config.update("jax_traceback_in_locations_limit", 0)  # 8% of the time
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    theirs = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{QUICK_COMPILATION} {theirs}"


_COMPILED = []  # since the memory maps were last counted, which takes 20 ms
jax.monitoring.register_event_duration_secs_listener(lambda *_, **__: _COMPILED.append(None))


@pytest.fixture(autouse=True)
def make_room():
    """Each compiled program takes memory maps, and at Linux's limit of 65,530 XLA crashes."""

    def forget_programs_if_many():
        maps, has_compiled = Path("/proc/self/maps"), bool(_COMPILED)
        _COMPILED.clear()
        if has_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
            eqx.clear_caches()
            jax.clear_caches()
            gc.collect()

    forget_programs_if_many()
    return forget_programs_if_many
