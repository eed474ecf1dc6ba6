"""Reading and writing tables in text files."""
