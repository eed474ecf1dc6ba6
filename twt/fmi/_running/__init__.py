"""Running an FMU as a black box: from samples and `params` to calls, and from state to state."""
