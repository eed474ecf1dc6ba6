"""Delays in the coupling, as both marches read them."""
