import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...._base.arrays import plain_floats
from ...._base.printable import printable
from ...._model.parameters import columns_of_table
from ...._model.ports import port_names
from ...._tables.read import read_table

Path = str | os.PathLike[str]


class Runs:
    """Recordings of one module, for `fit`. One may be enough, and each may start in any state.

    Args:
        ts: The sample times: `(samples,)` for all runs, or a list with those of each.
        us: The inputs, `(runs, samples, inputs)`, or a list for runs of different lengths.
        ys: The outputs, likewise.
        x0: The initial states, `(runs, states)`, if they are known. Otherwise they are estimated.
        params: A dict of `(runs,)` arrays: what is constant within a run, and differs between runs.
        inputs: The names of the inputs.
        outputs: The names of the outputs.
    """

    def __init__(
        self,
        ts: Any,
        us: Any,
        ys: Any,
        x0: Any = None,
        params: Mapping[str, Any] | None = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> None:
        self.us, self.ys = _waveforms(us, "us"), _waveforms(ys, "ys")
        runs = len(self.ys)
        is_shared = np.ndim(next(iter(ts), 0) if isinstance(ts, Iterable) else 0) == 0
        self.ts = [_finite(t, f"ts[{n}]") for n, t in enumerate([ts] * runs if is_shared else ts)]
        if not len(self.ts) == len(self.us) == runs:
            raise ValueError(
                f"`ts`, `us` and `ys` must hold the same runs, got {len(self.ts)}, {len(self.us)} "
                f"and {runs}."
            )
        for n, (t, u, y) in enumerate(zip(self.ts, self.us, self.ys, strict=True)):
            if t.shape != (len(u),) or len(u) != len(y) or len(y) < 2:
                raise ValueError(
                    f"Run {n} must have one row of `us` and of `ys` for each of at least two "
                    f"times, got shapes {t.shape}, {u.shape} and {y.shape}."
                )
            if (np.diff(t) < 0).any() or t[0] == t[-1]:
                raise ValueError(f"The times of run {n} must increase. Sort its samples.")
        self.inputs = _names(inputs, self.us, "inputs")
        self.outputs = _names(outputs, self.ys, "outputs")
        self.x0 = None if x0 is None else _per_run(x0, runs, "x0").reshape(runs, -1)
        params = {} if params is None else columns_of_table(params)
        if not isinstance(params, Mapping):
            raise TypeError(f"`params` must be a dict of arrays by name, got {params!r:.80}.")
        self.params = {k: _per_run(value, runs, f"params[{k!r}]") for k, value in params.items()}

    @classmethod
    def read(
        cls,
        paths: Path | Iterable[Path],
        inputs: Sequence[str],
        outputs: Sequence[str],
        params: Sequence[str] = (),
        time: str | None = None,
    ) -> "Runs":
        """Read a table for each run, as `twt.Signal.read` does.

        Args:
            paths: The files, or a pattern such as `"rig/*.csv"`.
            inputs: The names of the columns with the inputs.
            outputs: Those with the outputs.
            params: Those that are constant within a file.
            time: The column with the times, if it is not the first.

        Returns:
            The recordings, with a run for each file.

        Raises:
            ValueError: A table is bad or ambiguous. The message gives the file and the line.
        """
        inputs, outputs = port_names(inputs, "inputs"), port_names(outputs, "outputs")
        if isinstance(params, str):
            raise ValueError(f"`params` must be a list of names, such as [{params!r}].")
        names, files = [*inputs, *outputs, *(params or ())], _files(paths)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"The column {repeated[0]!r} is named twice. Give it one role.")
        ts, tables = zip(*(read_table(file, names, time) for file in files), strict=True)
        constants = {}
        for name in params or ():
            columns = [table[:, names.index(name)] for table in tables]
            for file, t, column in zip(files, ts, columns, strict=True):
                if (changes := np.flatnonzero(column != column[0])).size:
                    raise ValueError(
                        f"{printable(os.fspath(file))}: the parameter {name!r} changes from "
                        f"{column[0]:g} to {column[changes[0]]:g} at t = {t[changes[0]]:g}. Name "
                        "it as an input."
                    )
            constants[name] = [column[0] for column in columns]
        us, ys, _ = zip(
            *(np.hsplit(t, np.cumsum([len(inputs), len(outputs)])) for t in tables), strict=True
        )
        return cls(ts, us, ys, params=constants, inputs=inputs, outputs=outputs)

    def __len__(self) -> int:
        return len(self.ys)

    def __repr__(self) -> str:
        return f"Runs({len(self)} runs, inputs={list(self.inputs)}, outputs={list(self.outputs)})"


def _files(paths: Any) -> list[Path]:
    files = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if os.path.isdir(path):
            example = os.path.join(path, "*.csv")
            raise ValueError(
                f"{printable(os.fspath(path))} is a folder. Name its tables, as in {example!r}."
            )
        matches = [] if os.path.exists(path) else sorted(glob.glob(os.fspath(path)))
        files += matches or [path]  # which then fails to open, under its name
    if not files:
        raise ValueError("`paths` names no file. Give a table for each run.")
    return files


def _finite(value: Any, name: str) -> np.ndarray:
    if (array := plain_floats(value, name)) is None:
        raise ValueError(f"`{name}` must be an array of plain numbers, got {value!r:.80}.")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(
            f"`{name}` holds NaN or infinity at {where}. Fill the gap, or end the run before it."
        )
    return array


def _waveforms(value: Any, name: str) -> list[np.ndarray]:
    runs = [
        _finite(run, f"{name}[{n}]")
        for n, run in enumerate(value if isinstance(value, Iterable) else ())
    ]
    runs = [run[:, None] if run.ndim == 1 else run for run in runs]
    if not runs or any(run.ndim != 2 or run.shape[1] != runs[0].shape[1] for run in runs):
        raise ValueError(
            f"`{name}` must have shape (runs, samples, ports), or be a list of (samples, ports) "
            f"arrays with the same ports, got {[run.shape for run in runs[:3]]} for the first runs."
        )
    return runs


def _names(names: Any, runs: list[np.ndarray], argument: str) -> tuple[str, ...]:
    found = port_names(count := runs[0].shape[1] if names is None else names, argument)
    if len(found) != runs[0].shape[1]:
        raise ValueError(
            f"`{argument}` is {count!r}, but the runs have {runs[0].shape[1]} {argument}."
        )
    return found


def _per_run(value: Any, runs: int, name: str) -> np.ndarray:
    array = _finite(value, name)
    if array.ndim and len(array) != runs:
        raise ValueError(
            f"`{name}` must have an entry for each of the {runs} runs, got shape {array.shape}."
        )
    return array if array.ndim else np.full(runs, array)
