"""Evidence from one operator alone, on windows of the reference solution."""
