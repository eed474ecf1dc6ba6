"""The figures of any case: error, work, contraction, memory and time."""
