"""The windowed form: a network that maps a whole window at once, trained on an equation."""
