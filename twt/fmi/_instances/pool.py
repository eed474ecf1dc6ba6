"""Who owns an FMU's folder, instances and processes, and when they are freed."""

import collections
import contextlib
import os
import shutil
import signal
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator
from typing import Any

from .._archive.description import Description, binary, instance_name, unpack
from .._native.instance import Instance
from .._native.library import Library
from .._native.messages import Failure, Origin, Outcome
from . import imports
from .process import RemoteInstance, Worker

_corrupt_folders: set[str] = set()  # their libraries stay loaded, so they cannot be loaded afresh
_INTERPRETER = uuid.uuid4().int  # a process's number may recur on another machine


class Saved:
    """A state inside an instance, and its bytes once it has been serialised."""

    def __init__(self, lease: "Lease | None", key: int = 0, data: bytes | None = None) -> None:
        self.lease, self.key, self.data = lease, key, data

    def __del__(self) -> None:
        # This may run on any thread and within any call, so the next run does the freeing.
        if self.lease is not None:
            self.lease.host.garbage.append(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Saved, (None, 0, self.data)


class Host:
    """An instance, the lock that keeps its calls apart, and the states that it holds."""

    def __init__(self, instance: Instance | RemoteInstance, serialises: bool) -> None:
        self.instance, self.serialises = instance, serialises
        self.lock, self._is_guarded = threading.RLock(), False
        self.saved: weakref.WeakSet[Saved] = weakref.WeakSet()
        self.garbage: collections.deque[int] = collections.deque()

    def serialise(self, saved: Saved) -> None:
        with self.lock:
            if saved.data is None and self.serialises and self.instance.usable:
                with self.between_steps():
                    saved.data = self.instance.serialise(saved.key)
                self.serialises = saved.data is not None

    def stop(self) -> None:
        """Cut short a run on another thread."""
        if isinstance(self.instance, Instance):
            self.instance.stopping = True
        elif self.lock.acquire(blocking=False):
            self.lock.release()
        else:
            self.instance.worker.kill()

    @contextlib.contextmanager
    def between_steps(self) -> Iterator[None]:
        """Put off a first Ctrl-C until the step ends. An FMU that calls Python would swallow it."""
        instance = self.instance
        main = not self._is_guarded and threading.current_thread() is threading.main_thread()
        handler = signal.getsignal(signal.SIGINT) if main else None
        if not isinstance(instance, Instance) or handler is not signal.default_int_handler:
            yield
            return
        pressed = []

        def note(*_: Any) -> None:
            pressed.append(True)
            instance.stopping = True
            signal.signal(signal.SIGINT, handler)

        signal.signal(signal.SIGINT, note)
        self._is_guarded = True  # to ask for the handler again takes 20 µs
        try:
            yield
        finally:
            self._is_guarded = False
            signal.signal(signal.SIGINT, handler)
            if pressed:
                instance.stopping = False
                raise KeyboardInterrupt from None


class Lease:
    """Keeps an instance from being freed. Each of its states holds the same lease."""

    def __init__(self, host: Host, resources: "_Resources", pool: "Pool") -> None:
        self.host, self._resources, self._pool = host, resources, pool

    def __del__(self) -> None:
        self._resources.retired.append(self.host)

    def run(
        self,
        plan: dict[str, Any],
        *,
        origin: Origin | None = None,
        state: int | bytes | None = None,
        save: bool = False,
        **remote: Any,
    ) -> Outcome:
        """`plan` may name a state of its own, as bytes."""
        host = self.host
        with host.lock, host.between_steps():
            if not (host.instance.usable if state is None or origin else host.instance.restorable):
                raise Failure("stopped", "its run was stopped before it began", [])
            garbage = [host.garbage.popleft() for _ in range(len(host.garbage))]
            where: dict[str, Any] = {"origin": origin, "state": state, "garbage": garbage}
            arguments = where | plan | {"steps": plan["steps"].tolist(), "save": save} | remote
            return host.instance.run(**arguments)

    def keep(self, key: int) -> Saved:
        self.host.saved.add(saved := Saved(self, key))
        return saved


class _Resources:
    """All that one opening of an FMU holds. It refers to no pool, so that a pool can die."""

    def __init__(self, description: Description, timeout: float | None, lent: str | None) -> None:
        self._description, self._timeout, self._lent = description, timeout, lent
        self._pid, self._lock = os.getpid(), threading.RLock()
        self._closed = False
        self._folders: list[str] = []
        self._libraries: list[Library] = []
        self._workers: list[Worker] = []
        self._idle: list[Worker] = []
        self._hosts: set[Host] = set()
        self.retired: collections.deque[Host] = collections.deque()

    def folder(self) -> str:
        """The unpacked FMU. After a fatal error this is a new copy, whose globals are intact."""
        with self._lock:
            if self._closed:
                raise Failure("stopped", "its run was stopped before it began", [])
            _corrupt_folders.update(e.binary["folder"] for e in self._libraries if e.corrupt)
            for folder in (*self._folders[-1:], self._lent):
                if folder and folder not in _corrupt_folders and os.path.isdir(folder):
                    return folder
            self._folders.append(tempfile.mkdtemp(prefix="twt-fmu-"))
            try:
                unpack(self._description, self._folders[-1])
            except BaseException:
                shutil.rmtree(self._folders.pop(), ignore_errors=True)
                raise
            return self._folders[-1]

    def new_host(self, apart: bool) -> Host:
        with self._lock:
            self.free_retired()
            description, folder = self._description, self.folder()
            unpacked, name = binary(description, folder), instance_name(description)
            alone = description.once_per_process
            apart = apart or alone or description.leaks or self._timeout is not None
            if not apart and imports.claim(description, folder):
                if not self._libraries or self._libraries[-1].binary["folder"] != folder:
                    self._libraries.append(Library(unpacked))
                instance = Instance(self._libraries[-1], name)
            else:
                if not self._idle:
                    self._workers.append(Worker("" if folder == self._lent else folder))
                    self._idle.append(self._workers[-1])
                instance = RemoteInstance(self._idle.pop(), unpacked, name, self._timeout, alone)
            self._hosts.add(host := Host(instance, self._description.serialises))
            return host

    def free_retired(self) -> None:
        with self._lock:
            while self.retired:
                if (host := self.retired.popleft()) not in self._hosts:
                    continue
                with host.between_steps():
                    host.instance.close()
                    self._hosts.remove(host)
                if isinstance(host.instance, RemoteInstance):
                    if (worker := host.instance.worker).alive:
                        self._idle.append(worker)
                    else:
                        worker.close()
                        self._workers.remove(worker)

    def close(self, keep_states: bool) -> None:
        if os.getpid() != self._pid:  # a forked copy owns nothing
            return
        with self._lock:
            self._closed, hosts, self._hosts = True, self._hosts, set()
        with contextlib.ExitStack() as stack:  # runs backwards, and to the end whatever happens
            for folder in self._folders:
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
            for folder in filter(None, [*self._folders, self._lent]):
                stack.callback(imports.release, folder)
            for worker in self._workers:
                stack.callback(worker.close)
            for host in hosts:
                host.stop()
            for host in hosts:
                with host.lock:
                    with contextlib.suppress(Failure):
                        for saved in list(host.saved) if keep_states else []:
                            host.serialise(saved)
                    host.instance.close()
            for library in self._libraries:  # only now is it certain that no thread is inside
                if library.corrupt:
                    _corrupt_folders.add(library.binary["folder"])
                library.unload()


class Pool:
    """Hands out instances, and frees them all when the outermost session ends or it dies.

    A copy in another process borrows the original's folder if it can see it.
    """

    def __init__(
        self,
        description: Description,
        timeout: float | None,
        home: tuple[int, int] | None = None,
        lent: str | None = None,
    ) -> None:
        self._description, self._timeout = description, timeout
        self._home, self._lent = home, lent  # the original's process and folder
        self.vetted = False  # whether the FMU is known to step alike with and without rollback
        self.label, self.forks_are_confirmed = description.label, False
        self._lock, self._depth = threading.RLock(), 0
        self._open: tuple[_Resources, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            folder = self._resources().folder() if self._depth else None
        return Pool, (self._description, self._timeout, (_INTERPRETER, os.getpid()), folder)

    @property
    def serves_another_process(self) -> bool:
        """Whether this is a copy in an executor's worker, with no solve of its own."""
        return self._home not in (None, (_INTERPRETER, os.getpid())) and not self._depth

    def _resources(self) -> _Resources:
        with self._lock:
            if self._open is None:
                resources = _Resources(self._description, self._timeout, self._lent)
                self._open = resources, weakref.finalize(self, resources.close, keep_states=False)
            return self._open[0]

    def lease(self, *, apart: bool = False) -> Lease:
        """A new instance, not yet initialised. `apart` asks for a process of its own."""
        resources = self._resources()
        return Lease(resources.new_host(apart), resources, self)

    def free_unused(self) -> None:
        if (opened := self._open) and opened[0].retired:
            opened[0].free_retired()

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        with self._lock:
            self._depth += 1
        try:
            yield
        finally:
            opened = None
            with self._lock:
                self._depth -= 1
                if not self._depth:
                    opened, self._open = self._open, None
            if opened is not None:
                resources, finaliser = opened
                finaliser.detach()
                resources.close(keep_states=True)
