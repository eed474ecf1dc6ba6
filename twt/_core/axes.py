"""The three orders in which a waveform's axes are held. Each dict is keyed by module type."""

from jaxtyping import Array, Float

# As users see them.
Waveforms = dict[str, Float[Array, "modules points channels"]]
# As a scan over time takes them. In this order XLA cancels the transposes of a sweep.
TimeMajor = dict[str, Float[Array, "points modules channels"]]
# As solvers see them. The norms need channels first, and contiguous modules vectorise.
Iterate = dict[str, Float[Array, "channels size modules"]]

States = dict[str, Float[Array, "modules states"] | None]


def to_time_major(waveforms: Waveforms) -> TimeMajor:
    return {key: leaf.swapaxes(0, 1) for key, leaf in waveforms.items()}


def from_time_major(waveforms: TimeMajor) -> Waveforms:
    return to_time_major(waveforms)  # which is its own inverse


def to_channel_major(waveforms: Waveforms) -> Iterate:
    return {key: leaf.transpose(2, 1, 0) for key, leaf in waveforms.items()}


def from_channel_major(x: Iterate) -> Waveforms:
    return to_channel_major(x)  # which is its own inverse
