"""Modules that cannot be opened, and the march over windows in plain Python."""
