"""Learned operators: data, training and weights files."""
