"""A safetensors file of arrays, with a versioned JSON description and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy
from jaxtyping import PyTree

from ..._base.atomic import write_atomically
from ..._base.trees import path_name

WINDOWED, CAUSAL, SHOOTING, FITTED, ANGLES = range(1, 6)  # a file has the oldest that holds it
_DTYPES = dict.fromkeys([WINDOWED, SHOOTING, ANGLES], ("F32",))
_DTYPES |= dict.fromkeys([CAUSAL, FITTED], ("F32", "F64"))
FORMAT = max(_DTYPES)
MAX_FILE_BYTES = 2**30  # thirty times the paper's largest network
MAX_HEADER_BYTES = 2**24

Arrays = dict[str, np.ndarray]


def arrays_of(tree: PyTree, dtype: Any = np.float32) -> Arrays:
    leaves = jax.tree.leaves_with_path(tree)
    return {path_name(path): np.array(leaf, dtype, order="C") for path, leaf in leaves}


def fill(skeleton: PyTree, arrays: Arrays) -> PyTree:
    """The inverse of `arrays_of`, for a tree of arrays or of their shapes."""
    leaves, structure = jax.tree.flatten_with_path(skeleton)
    expected = {path_name(path): leaf.shape for path, leaf in leaves}
    if expected != {name: array.shape for name, array in arrays.items()}:
        raise ValueError("its arrays are not those that its header describes")
    if all(array.dtype == np.float64 for array in arrays.values()):  # which JAX might round
        return structure.unflatten(arrays[path_name(path)] for path, _ in leaves)
    with jax.ensure_compile_time_eval():  # a file first read inside `jit` may be cached
        return structure.unflatten(jnp.asarray(arrays[path_name(p)], x.dtype) for p, x in leaves)


def _checksum(text: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        digest.update(repr((name, arrays[name].shape)).encode() + arrays[name].tobytes())
    return digest.hexdigest()


def write(
    path: str | os.PathLike[str],
    kind: str,
    header: dict[str, Any],
    arrays: Arrays,
    version: int = WINDOWED,
) -> None:
    text = json.dumps({"format": version, "kind": kind} | header, allow_nan=False)
    data = safetensors.numpy.save(arrays, {"twt": text, "sha256": _checksum(text, arrays)})
    if len(data) > MAX_FILE_BYTES or int.from_bytes(data[:8], "little") > MAX_HEADER_BYTES:
        raise ValueError(
            f"This {kind} could not be read back: a file is limited to {MAX_FILE_BYTES >> 20} MiB "
            f"and its header to {MAX_HEADER_BYTES >> 20} MiB. Use a smaller network."
        )
    write_atomically(path, data)


def read(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], Arrays]:
    """Raises `ValueError` with a clause that says what is wrong with the file."""
    _check_size(Path(path))
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            metadata = file.metadata() or {}
            header = _parse(metadata, kind)
            names = file.keys()
            if any(file.get_slice(n).get_dtype() not in _DTYPES[header["format"]] for n in names):
                raise ValueError("it holds arrays that are not float32")
            arrays = {name: file.get_tensor(name) for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(f"it is truncated, or no safetensors file ({error})") from error
    if metadata.get("sha256") != _checksum(metadata["twt"], arrays):
        raise ValueError("it is damaged: its checksum does not match")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds NaN or infinity")
    return header, arrays


def _check_size(path: Path) -> None:
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError("it is not a regular file")
    if size > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    with path.open("rb") as file:
        claimed = int.from_bytes(file.read(8), "little")
    if claimed > MAX_HEADER_BYTES:
        raise ValueError(
            f"it is no safetensors file, or its header is over {MAX_HEADER_BYTES >> 20} MiB"
        )


def _parse(metadata: dict[str, str], kind: str) -> dict[str, Any]:
    if "twt" not in metadata:
        raise ValueError("it is a safetensors file, but twt did not write it")
    try:
        header = json.loads(metadata["twt"], parse_constant=int)  # which refuses NaN
        version, found = header["format"], header["kind"]
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ValueError("it is damaged: its header is unreadable") from error
    if type(version) is not int or version not in _DTYPES:
        raise ValueError(
            f"it has format {version!r:.20}, and this version of twt reads formats 1 to {FORMAT}; "
            "a newer file needs a newer twt-verify"
        )
    if found != kind:
        raise ValueError(f"it holds a {found!r:.20}, not a {kind!r}")
    return header
