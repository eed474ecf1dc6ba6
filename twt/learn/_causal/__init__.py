"""The causal form: learned filters with a state of their own, trained on runs of a module."""
