class UsageError(Exception):
    """The call or its target is wrong. The command prints the message and exits with 2."""
