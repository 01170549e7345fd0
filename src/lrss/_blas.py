"""The hold on BLAS's own threads. When it ends, the limits and the host's control are as before.

A library's limit belongs to the whole process (OpenBLAS on pthreads) or to each thread (MKL and
OpenMP builds, from threadpoolctl 3.7). Apple's Accelerate has none, and is left to itself.
"""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController


class _Library:
    def __init__(self, controller: Any) -> None:
        self._controller = controller
        self.set: Callable[[int], Any] = controller.set_num_threads
        self.process_wide: bool | None = None  # not known until it is first held
        layer = getattr(controller, "threading_layer", None)
        if controller.internal_api == "openblas" and layer != "openmp":
            # From 3.8, threadpoolctl's setter makes its first caller the only thread that it
            # obeys. The library's own leaves that role to the host.
            self.process_wide = True
            names = [name.replace("_get_", "_set_") for name in controller.check_symbols]
            setters = (getattr(controller.dynlib, name, None) for name in names)
            self.set = next(filter(None, setters), self.set)

    def get(self) -> int:
        return self._controller.get_num_threads() or 1

    def hold(self, found: int) -> int:
        """Lower a limit above one. Returns the value that restores it."""
        if self.process_wide is None:
            other = threading.Thread(target=self.set, args=(1,))
            other.start()
            other.join()
            self.process_wide = self.get() == 1
        before = self.set(1)
        # MKL returns the thread's own limit, where zero means that it follows the process's.
        follows = self._controller.internal_api == "mkl" and not self.process_wide and before == 0
        return 0 if follows else found


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.depth = 0
        self.held: dict[_Library, tuple[int, int]] = {}


class _SerialBlas:
    """A context in which BLAS runs on one thread. It nests, and overlaps between threads."""

    def __init__(self) -> None:
        self._libraries: list[_Library] | None = None
        self._held: dict[_Library, tuple[int, int]] = {}  # the limit found, and what restores it
        self._thread = _ThisThread()
        self._callers: dict[int, int] = {}  # by process, as a forked child has none of its parent's
        # A fork waits for this. OpenBLAS takes a lock of its own to set a limit, and a child that
        # inherited that one held would hang.
        self._lock = lock = threading.Lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
            )

    def when(self, needed: bool) -> AbstractContextManager[None]:
        return self if needed else nullcontext()

    def limits(self) -> list[int]:
        """Those that the host set, whether or not they are held now."""
        with self._lock:
            held = self._held | self._thread.held
            return [held[each][0] if each in held else each.get() for each in self._all()]

    def inherited(self, work: Callable[[], None]) -> Callable[[], None]:
        """For a short-lived thread to run under this thread's hold."""
        libraries = self._all() if self._thread.depth else []

        def held_work() -> None:
            for library in libraries:
                if library.process_wide is False or (
                    library.process_wide is None and library.get() > 1
                ):
                    library.set(1)
            work()

        return held_work

    def __enter__(self) -> None:
        process, thread = os.getpid(), self._thread
        if not thread.depth:
            with self._lock:
                for library in self._all():
                    if (found := library.get()) > 1:
                        entry = found, library.hold(found)
                        (self._held if library.process_wide else thread.held)[library] = entry
                self._callers[process] = self._callers.get(process, 0) + 1
        thread.depth += 1

    def __exit__(self, *_: object) -> None:
        process, thread = os.getpid(), self._thread
        thread.depth -= 1
        if thread.depth:
            return
        with self._lock:
            self._callers[process] = self._callers.get(process, 1) - 1
            for held in (thread.held,) if self._callers[process] else (thread.held, self._held):
                for library, (_found, restoring) in held.items():
                    if library.get() == 1:  # or else the host has set it meanwhile
                        library.set(restoring)
                held.clear()

    def _all(self) -> list[_Library]:
        if self._libraries is None:
            found = ThreadpoolController().select(user_api="blas").lib_controllers
            self._libraries = [_Library(controller) for controller in found]
        return self._libraries


serial_blas = _SerialBlas()
