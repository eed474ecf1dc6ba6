"""Connecting modules by the names of their ports."""
