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
