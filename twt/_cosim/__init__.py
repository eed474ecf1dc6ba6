"""The march in Python, for modules that can only be run."""
