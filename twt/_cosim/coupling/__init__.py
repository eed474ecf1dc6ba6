"""The coupling over a whole window, on NumPy arrays."""
