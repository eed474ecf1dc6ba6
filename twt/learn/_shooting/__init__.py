"""The shooting form: two windowed networks that give a whole trajectory by multiple shooting."""
