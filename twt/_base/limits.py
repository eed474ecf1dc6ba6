"""The largest input that is accepted, as docs/limits.md states it.

Each limit is checked before memory is taken in proportion to the input.
"""

MOST_STEPS = 10**8  # three years at one second
MOST_VALUES = 10**10  # of outputs that a solve holds: 80 GB in float64
MOST_LINE_BYTES = 10**7  # of a table: 100,000 columns with long names

MOST_UNPACKED_BYTES = 10**10  # of an FMU, which may bundle a whole simulation tool
MOST_DESCRIPTION_BYTES = 250 * 10**6
MOST_XML_ELEMENTS = 5 * 10**6  # a variable takes up to five
MOST_FMU_VALUES = 2 * 10**7  # in all variables, counting each element of an array
MOST_PORTS = 10**6
MOST_COMPONENTS = 10**4  # of a system file


def check_steps(steps: float, subject: str, remedy: str) -> None:
    if steps > MOST_STEPS:
        count = f"{steps:,.0f} steps" if steps < 1e18 else "more than 1e18 steps"
        raise ValueError(f"{subject} {count}, and the limit is {MOST_STEPS:,}. {remedy}")


def check_values(outputs: int, steps: int, stride: int, window: int) -> None:
    """`outputs` counts those of all modules."""
    saved = steps // stride + 1
    if outputs * (samples := max(saved, window + 1)) > MOST_VALUES:
        most = MOST_VALUES // outputs - 1
        remedies = [f"save_every={-(-steps // max(most, 1))} or more"] * (saved > most + 1)
        remedies += [f"window={most} or less"] * (window > most)
        raise ValueError(
            f"The solve would hold {samples:,} samples of {outputs:,} outputs, and the limit is "
            f"{MOST_VALUES:,} values. Pass {' and '.join(remedies)}, or use fewer steps."
        )
