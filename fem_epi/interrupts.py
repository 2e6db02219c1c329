"""Ctrl-C that neither tears an output in two nor gets lost."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self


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
