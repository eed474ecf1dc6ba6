"""One window's fixed point, in NumPy."""
