"""The network, and the linear maps around it."""
