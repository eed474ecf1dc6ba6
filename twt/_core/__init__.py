"""The method of *Time Without Timesteps*, in JAX."""
