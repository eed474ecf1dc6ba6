"""From a black box or from recordings to its weights."""
