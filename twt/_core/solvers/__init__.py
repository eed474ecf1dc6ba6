"""Finding `X = F(X)`. Solvers propose points, and one loop judges them."""
