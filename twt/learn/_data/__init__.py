"""Where training examples come from, and what is recorded about them."""
