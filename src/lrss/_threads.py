"""Threads: a fold whose result does not depend on them."""

import atexit
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from . import _progress
from ._blas import serial_blas

T = TypeVar("T")

_MOST_BY_DEFAULT = 8  # the passes are bound by memory before this
_SHARE = 2**23  # multiplications in a task of the solver's: half a millisecond, to repay a thread
_MOST_SHARES = 4


class _Crew:
    """Threads that wait for jobs until they are dismissed. Waking one takes a third of the time
    that starting one does."""

    def __init__(self, n_threads: int | None) -> None:
        self.n_threads, self._threads = n_threads, list[threading.Thread]()
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()

    def lend(self, job: Callable[[], None], count: int) -> None:
        """Has so many of them run the job, each as soon as it is free."""
        while len(self._threads) < count:
            self._threads.append(threading.Thread(target=self._serve, daemon=True))
            self._threads[-1].start()
        for _ in range(count):
            self._jobs.put(job)

    def _serve(self) -> None:
        while job := self._jobs.get():
            job()
            del job  # and the caller's arrays with it

    def dismiss(self, waits: bool) -> None:
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads if waits else ():
            thread.join()


_crew: ContextVar[_Crew | None] = ContextVar("crew", default=None)


def thread_count(requested: int | None) -> int:
    """`n_threads`, or what the machine, threadpoolctl, joblib and Dask allow."""
    if requested is not None and requested > 0:
        return requested
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    if requested == -1:
        return cores
    stated = os.environ.get("OMP_NUM_THREADS", "")
    if stated.isdigit() and int(stated) > 0:
        cores = min(cores, int(stated))
    return min(cores, *serial_blas.limits(), _MOST_BY_DEFAULT)


def run_tasks(
    task: Callable[[int], T],
    count: int,
    n_threads: int | None,
    take: Callable[[T], object] = lambda _: None,
) -> None:
    """Call take(task(i)) for i < count: the tasks in threads, the takes in order.

    The caller is one of the workers, so Ctrl-C stops the work after the tasks in hand.
    """
    if steps := _progress.current.get():
        steps.known += count
        take = partial(_counted, steps, take)
    workers = min(count, thread_count(n_threads)) if count > 1 else 1
    if workers == 1:
        for index in range(count):
            take(task(index))
        return

    if not (crew := _crew.get()):
        with solving_with(1) as crew:
            return _share(task, count, take, crew, workers)
    return _share(task, count, take, crew, workers)


def _share(
    task: Callable[[int], T], count: int, take: Callable[[T], object], crew: _Crew, workers: int
) -> None:
    turn = threading.Condition()
    waiting: dict[int, T] = {}
    errors: list[BaseException] = []
    started = taken = 0

    def stop(error: BaseException) -> None:
        with turn:
            errors.append(error)
            turn.notify_all()

    def work() -> None:
        nonlocal started, taken
        try:
            while True:
                with turn:
                    while len(waiting) > workers and not errors:  # bounds the memory
                        turn.wait()
                    if errors or started == count:
                        return
                    index = started
                    started += 1
                result = task(index)
                with turn:
                    waiting[index] = result
                    while taken in waiting:
                        take(waiting.pop(taken))
                        taken += 1
                    turn.notify_all()
        except BaseException as error:
            stop(error)

    def help_with() -> None:
        with turn:
            busy.append(None)
        serial_work()
        with turn:
            busy.pop()
            turn.notify_all()

    busy, serial_work = list[None](), serial_blas.inherited(work)
    try:
        crew.lend(help_with, workers - 1)
        work()
    except BaseException as error:
        stop(error)
    while True:  # even after Ctrl-C, as a compiled task may be using the caller's memory
        try:
            with turn:
                turn.wait_for(lambda: not busy)
            break
        except BaseException as error:
            stop(error)
    if errors:
        raise errors[0]


def _counted(steps: _progress.Steps, take: Callable[[T], object], result: T) -> None:
    take(result)
    steps.done += 1


def fold_tasks(
    task: Callable[[int], T], count: int, n_threads: int | None, merge: Callable[[T, T], T]
) -> T:
    """merge(... merge(task(0), task(1)) ..., task(count - 1)), for count >= 1."""
    if count == 1:
        return task(0)
    total: list[T] = []

    def take(result: T) -> None:
        total.append(merge(total.pop(), result) if total else result)

    run_tasks(task, count, n_threads, take)
    return total[0]


@contextmanager
def solving_with(n_threads: int | None) -> Iterator[_Crew]:
    """Lends a fit's threads to `in_shares`. They serve all its passes too, and end with it."""
    token, is_whole = _crew.set(crew := _Crew(n_threads)), False
    try:
        yield crew
        is_whole = True
    finally:
        _crew.reset(token)
        crew.dismiss(is_whole)


def _lent() -> int | None:
    return crew.n_threads if (crew := _crew.get()) else 1


def in_shares(task: Callable[[slice], T], count: int, work: float) -> list[T]:
    """The task on equal parts of range(count), which takes so many multiplications in all."""
    shares = min(count, _MOST_SHARES if work > _MOST_SHARES**2 * _SHARE else 1 + (work > _SHARE))
    if shares < 2:
        return [task(slice(0, count))]
    parts = [slice(k * count // shares, (k + 1) * count // shares) for k in range(shares)]
    return for_each(task, parts)


def run_parts(task: Callable[[int], None], count: int) -> None:
    """For the compiled solver, which shares a long loop among a fit's threads."""
    run_tasks(task, count, _lent())


def for_each(task: Callable[[slice], T], parts: list[slice]) -> list[T]:
    """The task on each part, in a fit's threads."""
    found, errors = list[T](), np.geterr()

    def share(k: int) -> T:
        with np.errstate(**errors):
            return task(parts[k])

    run_tasks(share, len(parts), _lent(), found.append)
    return found


def interruptible(call: Callable[[], T], long: bool) -> T:
    """call(), in a thread that Ctrl-C abandons if it is one long stretch of compiled code."""
    if not long:
        return call()
    if steps := _progress.current.get():
        steps.known, steps.done = steps.known + 1, steps.done + 1
    results: list[T] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def work() -> None:
        try:
            results.append(call())
        except BaseException as error:
            errors.append(error)
        done.set()

    try:
        threading.Thread(target=serial_blas.inherited(work), daemon=True).start()
        while not done.wait(0.1):
            pass
    except KeyboardInterrupt:
        atexit.register(_outlive, done)
        raise
    if errors:
        raise errors[0]
    return results[0]


def _outlive(done: threading.Event) -> None:
    """BLAS frees its buffers in a normal exit, which would crash a thread still inside it.

    A script that Ctrl-C ends dies by the signal instead, and need not wait.
    """
    if getattr(sys, "last_type", None) is not KeyboardInterrupt or hasattr(sys, "ps1"):
        done.wait(300)
