"""The runs that it learns from: drawn for a black box, or recorded."""
