"""Running modules, on this thread or through an executor."""
