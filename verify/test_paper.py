"""A test for each of the paper's claims that holds here, and for each difference from it."""
