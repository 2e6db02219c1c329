"""Work on a second thread. Sparse factors and products let go of Python's lock, so it gets its own core."""

from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from threading import Thread
from typing import TypeVar

T = TypeVar("T")


def beside(work: Callable[[], T]) -> Future[T]:
    """Starts `work` on a thread that, unlike an executor's, keeps neither Ctrl-C nor an error waiting."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    Thread(target=copy_context().run, args=(run,), daemon=True).start()
    return future


def finished(value: T) -> Future[T]:
    future: Future[T] = Future()
    future.set_result(value)
    return future
