"""Where its examples come from, and what is recorded about their equation."""
