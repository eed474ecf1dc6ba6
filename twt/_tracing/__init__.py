"""What tracing the user's functions reveals, before anything is compiled."""
