"""Solving to a tolerance: windows are intervals of time, and each module has its own steps."""
