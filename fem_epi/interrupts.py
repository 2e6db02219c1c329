"""Ctrl-C that neither tears an output in two nor gets lost."""

import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self


def is_the_callers(error: BaseException) -> bool:
    """Whether a signal handler raised it, as a caller's timeout does. It must then pass through unchanged."""
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


@contextmanager
def callers_errors_unchanged() -> Iterator[None]:
    """A TimeoutError is an OSError, so our messages about files would otherwise take its place."""
    handled_outside = sys.exception()
    try:
        yield
    except Exception as error:
        cause = error.__context__
        while cause is not None and cause is not handled_outside and not is_the_callers(cause):
            cause = cause.__context__
        if cause is None or cause is handled_outside:
            raise
        raise cause from None


class Interrupts:
    """Python drops a KeyboardInterrupt raised inside a compiler's callback, so `check` raises it again."""

    def __init__(self) -> None:
        self._pending = self._held = False
        on_main = threading.current_thread() is threading.main_thread()
        self._active = on_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def __enter__(self) -> Self:
        if self._active:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._active:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if exception[0] not in (None, KeyboardInterrupt):
            self.check()  # an interrupted library may fail with an error of its own

    def _handle(self, *_: object) -> None:
        self._pending = True
        if not self._held:
            raise KeyboardInterrupt

    def check(self) -> None:
        if self._pending:
            raise KeyboardInterrupt

    @contextmanager
    def held(self) -> Iterator[None]:
        self._held = True
        try:
            yield
        finally:
            self._held = False
        self.check()
