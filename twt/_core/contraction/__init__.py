"""The contraction condition `ρ(J_F) < 1`: measured, and predicted."""
