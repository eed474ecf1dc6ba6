"""Weights files and checkpoints."""
