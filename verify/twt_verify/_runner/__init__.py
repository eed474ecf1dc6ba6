"""Running the checks on a case, for `verify`, pytest and the command."""
