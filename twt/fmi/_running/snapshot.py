"""The state that one run hands to the next."""

import contextlib
import dataclasses
from typing import Any, Self

import numpy as np

from ..._model.errors import NotPicklable
from .._instances.pool import Saved
from .._native.messages import Failure, Origin
from .settings import Settings
from .trail import Trail


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Snapshot:
    label: str
    model: tuple[str, tuple[str, ...]]  # the FMU's token, and the names of `outputs`
    time: float
    outputs: np.ndarray  # FMI forbids reading them between setting an input and a step
    step: float | None  # of an FMU that cannot vary it
    ended: bool
    vetted: bool  # so that the workers of an executor need not repeat that check
    settings: Settings
    origin: Origin  # to initialise another instance, which can then take the serialised state
    saved: Saved | Trail

    def __repr__(self) -> str:
        return f"<state of t{self.label[1:]} at t = {self.time:g}>"

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        self.serialise()
        return self.__dict__

    def serialise(self) -> None:
        if isinstance(self.saved, Trail):
            return
        if self.saved.lease is not None:
            with contextlib.suppress(Failure):
                self.saved.lease.host.serialise(self.saved)
        if self.saved.data is None:
            raise NotPicklable(
                f"{self.label} cannot serialise its state, so the state cannot go to another "
                "process. Use threads (`ThreadPoolExecutor`), or set `fmu.resumable = False`."
            )
