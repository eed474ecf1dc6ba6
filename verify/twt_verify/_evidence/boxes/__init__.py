"""Evidence on a system whose modules can only be run: coupled solves, and probes of one module."""
