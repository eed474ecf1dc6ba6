"""Which samples a module reads and writes, as runs of it alone show."""
