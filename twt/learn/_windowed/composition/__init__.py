"""Whether a surrogate composes, and what training does so that it will."""
