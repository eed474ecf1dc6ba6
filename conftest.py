import os

import hypothesis
import jax

jax.config.update("jax_enable_x64", True)

# No deadline, since the first example compiles.
hypothesis.settings.register_profile(
    "seeded", deadline=None, derandomize=True, max_examples=15, database=None
)
hypothesis.settings.register_profile("thorough", deadline=None, max_examples=200)
hypothesis.settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


def pytest_configure(config):
    """Compile without optimisation, which is most of the tests' time, unless they are timed."""
    untimed = config.getoption("benchmark_disable", False)
    if any("benchmarks" in argument for argument in config.args) and not untimed:
        return
    theirs, quick = os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"
    if jax.__version__.startswith("0.10."):
        quick += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{quick} {theirs}"
    jax.devices()  # reads the flags
    os.environ["XLA_FLAGS"] = theirs  # so that subprocesses run as they would for a user
