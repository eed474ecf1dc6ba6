"""The leaderboard of `twt bench`. It takes minutes, so the gate leaves it out."""

import contextlib

with contextlib.suppress(ImportError):  # an older commit
    from twt_verify._bench import asv, leaderboard

    # Not `asv_suite`: building the cases here would start JAX before asv forks for the others.
    Leaderboard = asv.suite_of(leaderboard.NAMES, leaderboard.leaderboard, globals())
