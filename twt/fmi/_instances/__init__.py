"""The instances of an FMU, in this process or in workers: who owns them, and until when."""
