"""Progress bars for long calls. Work reports its steps here, and a thread of the bar draws them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from time import time
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])

DELAY = 1.0  # seconds before a call is worth a bar
_REFRESH = 0.2


class Steps:
    """Those of one call. More become known as a fit decides how many passes it needs."""

    def __init__(self) -> None:
        self.known = self.done = 0


chosen_bar: ContextVar[Any] = ContextVar("bar_class", default=None)
current: ContextVar[Steps | None] = ContextVar("steps", default=None)


@contextmanager
def progress() -> Iterator[None]:
    """Within this context, a call that passes about a second shows a progress bar. It needs tqdm.

    The bar counts steps of the work, and its total grows if a fit finds that it needs more.

    Returns
    -------
    context manager

    Examples
    --------
    >>> import lrss
    >>> with lrss.progress():
    ...     model = lrss.SmoothingSpline().fit([0, 1, 2, 3], [1, 3, 2, 4])
    """
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress needs tqdm; run `pip install tqdm`.") from error
    token = chosen_bar.set(tqdm)
    try:
        yield
    finally:
        chosen_bar.reset(token)


progress.__module__ = "lrss"


def reported(method: Method) -> Method:
    """Gives a public call its bar."""

    @wraps(method)
    def call(*args: Any, **keywords: Any) -> Any:
        bar_class = chosen_bar.get()
        if bar_class is None or current.get() is not None:
            return method(*args, **keywords)
        steps, finished = Steps(), threading.Event()
        drawer = threading.Thread(
            target=_draw, args=(bar_class, method.__qualname__, steps, finished), daemon=True
        )
        token = current.set(steps)
        try:
            drawer.start()
            return method(*args, **keywords)
        finally:
            current.reset(token)
            finished.set()
            drawer.join()

    return call  # type: ignore[return-value]


def _draw(bar_class: Any, name: str, steps: Steps, finished: threading.Event) -> None:
    start = time()
    if finished.wait(DELAY):
        return
    with bar_class(desc=name, total=steps.known + 1, initial=steps.done, unit="step") as bar:
        bar.start_t = start
        while not finished.wait(_REFRESH):
            bar.total, bar.n = steps.known + 1, steps.done
            bar.refresh()
        bar.total = bar.n = steps.known + 1
