INTERRUPTED = 130  # as a shell reports Ctrl-C


class UsageError(Exception):
    """The call or its target is wrong. The command prints the message and exits with 2."""
