"""Where the manual of 0.1 told solvers to import from. They now use `twt.internal`."""
