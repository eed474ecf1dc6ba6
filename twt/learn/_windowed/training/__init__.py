"""Fitting its network to examples."""
