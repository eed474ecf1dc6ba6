import os

from ._causal.surrogate import read_causal
from ._shooting.skeleton import shooting_skeleton
from ._storage import container
from ._surrogate import KIND, Surrogate
from ._windowed.surrogate import read_windowed, windowed_skeleton


def load(path: str | os.PathLike[str]) -> Surrogate:
    """Read a file that `Surrogate.save`, `twt train` or `twt fit` wrote. Nothing in it is executed.

    Args:
        path: The weights file.

    Returns:
        The `Surrogate`.

    Raises:
        ValueError: The file is damaged, is of a newer format, or is larger than 1 GiB.
        OSError: It cannot be opened.

    Examples:
        ```py
        solution = twt.solve(system, grid, twt.learn.load("model.safetensors"))
        ```
    """
    try:
        header, arrays = container.read(path, KIND)
        try:
            if header["format"] in (container.CAUSAL, container.FITTED):
                return read_causal(header, arrays)
            skeleton = shooting_skeleton if "segments" in header["recipe"] else windowed_skeleton
            return read_windowed(header, arrays, skeleton)
        except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError) as error:
            raise ValueError(f"its header is malformed ({error!r:.80})") from error
    except ValueError as error:
        raise ValueError(
            f"Cannot load {os.fspath(path)!r}: {str(error).rstrip('.')}. Fetch the file again, or "
            "rebuild it with `twt train`."
        ) from error
