"""What a causal surrogate knows of the module that it stands for."""

from typing import Any, NamedTuple

from ..._model.conventions import check_convention
from ..._model.grid import Grid
from ..._model.ports import port_names


class Interface(NamedTuple):
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    convention: str
    grid: Grid  # of the longest run
    names: tuple[str, ...]  # of the numbers in `x0` and `params`, in the model's order
    texts: tuple[tuple[str, str], ...]  # the strings in them, by name
    is_recorded: bool  # so that a module may have values of which the surrogate knows nothing


def interface_from_json(fields: dict[str, Any]) -> Interface:
    return Interface(
        inputs=port_names(list(fields["inputs"]), "inputs"),
        outputs=port_names(list(fields["outputs"]), "outputs"),
        convention=check_convention(fields["convention"]),
        grid=Grid(**fields["grid"]),
        names=tuple(map(str, fields["names"])),
        texts=tuple((str(name), str(text)) for name, text in fields["texts"]),
        is_recorded=bool(fields["is_recorded"]),
    )
