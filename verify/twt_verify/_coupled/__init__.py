"""Evidence from coupled solves."""
