"""`S`: how one module responds to its input."""
