"""The march on the grid itself: all modules share its samples, and no error rejects a window."""
