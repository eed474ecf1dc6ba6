"""Operators that read or write the wrong samples."""

from .operators import CUBIC, END, LINEAR, START, earlier, later
from .registry import fault


@fault("convention", "start", without="two_types")
def samples_at_the_end(*args):
    return END(*args)


@fault("convention", "end", without="forced")
def samples_at_the_start(*args):
    return START(*args)


@fault("convention", without="spiking")
def interpolates_only_linearly(*args):
    return LINEAR(*args)


@fault("convention", "start", learned=True, without="oscillating")
def learned_from_data_sampled_at_the_end(*args):
    return END(*args)


@fault("delay", "start", without="two_types")
def input_a_sample_late(dynamics, ts, x0, us, params):
    return START(dynamics, ts, x0, later(us), params)


@fault("delay", without="forced")
def input_a_fifth_of_a_step_late(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, 0.8 * us + 0.2 * later(us), params)


@fault("delay", without="spiking")
def output_two_samples_late(*args):
    ys, x1 = CUBIC(*args)
    return later(ys, 2), x1


@fault("causality", "end", without="two_types")
def input_a_sample_early(dynamics, ts, x0, us, params):
    return END(dynamics, ts, x0, earlier(us), params)


@fault("causality", without="forced")
def input_mixed_with_the_windows_mean(dynamics, ts, x0, us, params):
    return CUBIC(dynamics, ts, x0, 0.98 * us + 0.02 * us.mean(0), params)


@fault("causality", "linear", without="spiking")
def input_smoothed_both_ways(dynamics, ts, x0, us, params):
    return LINEAR(dynamics, ts, x0, (later(us) + 2 * us + earlier(us)) / 4, params)


@fault("causality", "start", without="oscillating")
def output_a_sample_early(*args):
    ys, x1 = START(*args)
    return earlier(ys), x1
