"""Arrays, trees, arguments and files. Nothing here is about simulation."""
