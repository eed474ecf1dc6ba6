"""Reading an archive and its description, without running any of its code."""
