"""The experiments of "Time Without Timesteps", beside the paper's numbers.

`experiments` measures and never sees the paper's numbers, which are in `published.toml`. `claims`
judges the measurements, and `tables` and `figures` show them, and `results` stores all that.
"""

# Here, so that the command can list them without loading JAX.
TITLES = {
    "validation": "The fixed point with an exact operator (Table 1)",
    "held-out": "The surrogates in isolation",
    "sweep": "Coupled oscillators with a learned operator (Table 2)",
    "depth": "Sequential depth against trajectory length",
    "contraction": "The contraction boundary (Table 3 and Figure 1)",
    "regularisation": "Penalties on the Jacobian",
    "gradients": "Implicit differentiation (Table 4)",
    "inverse": "Recovering coupling weights",
    "neurons": "Hodgkin–Huxley neurons (Table 5)",
}
