"""`solve` chooses the march, puts surrogates in place of boxes, and guides."""
