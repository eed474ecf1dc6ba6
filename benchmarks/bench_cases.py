"""The leaderboard of `twt bench`. It takes minutes, so the gate leaves it out."""

import contextlib

with contextlib.suppress(ImportError):  # an older commit
    from twt_verify._bench import asv, leaderboard

    # Not `asv_suite`: building the cases here would start JAX before asv forks for the others.
    Leaderboard = asv.suite_of(leaderboard.NAMES, leaderboard.leaderboard, globals())
    # It does not converge, which is its result and no reason for `asv run` to fail.
    Leaderboard.skip_params = [(device, "van-der-pol-mlp/Picard") for device in ("cpu", "gpu")]
