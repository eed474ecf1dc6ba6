"""The checks. Each measures and returns, and none prints or knows of another."""
