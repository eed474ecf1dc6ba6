"""Reports, drawn for a terminal or as a page."""
