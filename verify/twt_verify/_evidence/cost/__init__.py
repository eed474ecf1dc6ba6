"""What a solve and its gradient cost."""
