"""What a baseline holds, and its file."""

import hashlib
import json
import os
import platform
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from twt.internal import write_atomically

from .summary import SUMS, Summary

FORMAT = 1
_KIND = "twt baseline"
_MOST_BYTES = 2**28


class Unusable(ValueError):
    """The file cannot serve as a baseline. The message says why, and what to do."""


class Record(NamedTuple):
    grid: tuple[float, float, int]  # t0, t1, steps
    counts: dict[str, int]
    memory: int | None
    compiler: str  # that planned the memory
    resolution: float  # of the stored values, relative to their spread
    kind: str  # "output" or "quantity"
    values: dict[str, Summary]


def describe_compiler(device: Any) -> str:
    flags = os.environ.get("XLA_FLAGS", "").strip()  # which may hold paths
    theirs = f", XLA_FLAGS {hashlib.sha256(flags.encode()).hexdigest()[:6]}" * bool(flags)
    return f"JAX {jax.__version__} for {device.device_kind} on {platform.machine()}{theirs}"


def write(path: Path, record: Record) -> None:
    """It replaces only a baseline."""
    if path.exists() and (start := _start_of(path)).strip() and _KIND.encode() not in start:
        raise Unusable(f"{path} is not a baseline, so it was not replaced. Choose another path.")
    t0, t1, steps = record.grid
    head = {
        "file": _KIND,
        "format": FORMAT,
        "grid": {"t0": t0, "t1": t1, "steps": steps},
        **{name: getattr(record, name) for name in ("counts", "memory", "compiler", "resolution")},
        "kind": record.kind,
    }
    # A line for each output, so that a diff shows which one changed.
    lines = [f"{_json(name)}: {_json(value)}," for name, value in head.items()]
    values = (
        f"{_json(n)}: {_json(_stored(s, record.resolution))}" for n, s in record.values.items()
    )
    text = "\n".join(["{", *lines, '"values": {', ",\n".join(values), "}}\n"])
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text.encode())


def _start_of(path: Path) -> bytes:
    if not path.is_file():
        raise Unusable(f"{path} is not a regular file. Choose another path.")
    with path.open("rb") as file:
        return file.read(100)


def _json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _stored(summary: Summary, resolution: float) -> dict[str, Any]:
    unit = resolution * summary.spread[:, None]
    unit = np.where(unit > 0, unit, 1)
    levels, sums = (summary.levels - summary.mean[:, None]) / unit, summary.sums / unit[..., None]
    return {
        "samples": summary.samples,
        "block": summary.block,
        "mean": summary.mean.tolist(),
        "spread": summary.spread.tolist(),
        "levels": np.rint(levels).astype(np.int64).tolist(),
        "sums": np.rint(sums).astype(np.int64).reshape(len(unit), -1).tolist(),
    }


def read(path: Path) -> Record:
    again = "Restore it, or write it again with `twt verify --accept`."
    if _KIND.encode() not in (start := _start_of(path)):
        if not start.strip():
            raise Unusable(f"The baseline {path} is empty. {again}")
        raise Unusable(
            f"{path} is not a baseline. Name a file that `twt verify --accept` wrote, or another "
            "tool's table whose name ends in .csv."
        )
    if path.stat().st_size > _MOST_BYTES:
        raise Unusable(f"The baseline {path} is over {_MOST_BYTES >> 20} MB. {again}")
    try:
        stored = json.loads(path.read_bytes())
        if (version := _whole(stored["format"], 1)) <= FORMAT:
            return _record(stored)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        raise Unusable(f"The baseline {path} is damaged. {again}") from None
    raise Unusable(
        f"The baseline {path} has format {version}, and this twt reads up to {FORMAT}. Upgrade twt."
    )


def _record(stored: dict[str, Any]) -> Record:
    grid, memory, (resolution,) = stored["grid"], stored["memory"], _finite([stored["resolution"]])
    if stored["kind"] not in ("output", "quantity") or resolution <= 0:
        raise ValueError
    return Record(
        grid=(*_finite([grid["t0"], grid["t1"]]).tolist(), _whole(grid["steps"], 1)),
        counts={name: _whole(count, 0) for name, count in stored["counts"].items()},
        memory=None if memory is None else _whole(memory, 0),
        compiler=str(stored["compiler"]),
        resolution=float(resolution),
        kind=stored["kind"],
        values={name: _summary(each, resolution) for name, each in stored["values"].items()},
    )


def _summary(stored: dict[str, Any], resolution: float) -> Summary:
    samples, block = _whole(stored["samples"], 0), _whole(stored["block"], 1)
    mean = _finite(stored["mean"]).reshape(-1)
    shape, spread = (len(mean), -(-samples // block)), _finite(stored["spread"]).reshape(len(mean))
    unit = resolution * spread[:, None]
    levels = mean[:, None] + unit * _finite(stored["levels"]).reshape(shape)
    sums = unit[..., None] * _finite(stored["sums"]).reshape(*shape, SUMS * (block > 1))
    return Summary(samples, block, mean, spread, levels, sums)


def _whole(value: Any, least: int) -> int:
    if type(value) is not int or not least <= value < 2**63:
        raise ValueError
    return value


def _finite(values: Any) -> np.ndarray:
    if not np.isfinite(array := np.array(values, float)).all():
        raise ValueError
    return array
