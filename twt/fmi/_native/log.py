"""The callbacks through which an FMU logs, each line to the listener of its instance."""

import threading
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_char_p, c_int, c_void_p
from typing import Any

LOG_LINES, LOG_WIDTH = 12, 400  # a screenful

listeners: dict[int, Callable[[str], Any]] = {}
running = threading.local()  # its `key` stands in where an FMU logs without its environment


def _record(key: int, status: int, category: bytes | None, message: bytes | None) -> None:
    text = (message or b"").decode(errors="replace").strip()
    if listener := listeners.get(key or getattr(running, "key", 0)):
        for line in text.splitlines():
            listener(line[:LOG_WIDTH])
    elif key is None:  # FMPy's own instances, whose proxy has one target for the whole process
        print(text)


_Logger2 = CFUNCTYPE(None, c_void_p, c_char_p, c_int, c_char_p, c_char_p)
_Logger3 = CFUNCTYPE(None, c_void_p, c_int, c_char_p, c_char_p)
logger2 = _Logger2(lambda key, name, *rest: _record(key, *rest))
logger3 = _Logger3(_record)
