"""What a user describes, and what comes back."""
