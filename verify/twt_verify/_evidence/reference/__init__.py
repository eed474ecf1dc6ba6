"""The reference solution of the coupled system, which no operator takes part in."""
