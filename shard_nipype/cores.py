"""The turns that threads take on a scan's cores, so that two steps use no more than one would."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from threading import Condition


class _Cores:
    """The cores that no thread is working on. They are counted only while steps share them."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._free, self._queue, self._changed = math.inf, list[object](), Condition()
        self._cancelled = False

    @contextmanager
    def shared(self, count: int) -> Iterator[None]:
        """Within it, each thread that calls `thread_map` or `thread_stream` must have `one`."""
        self._free = count
        try:
            yield
        finally:
            self._free, self._cancelled = math.inf, False

    @contextmanager
    def cancelling(self) -> Iterator[None]:
        """A signal reaches only the main thread. The others then stop at their next task."""
        try:
            yield
        except BaseException:
            self._cancelled = True
            raise

    def check(self) -> None:
        if self._cancelled:
            raise CancelledError

    @contextmanager
    def one(self, wanted: Callable[[], object] = lambda: True) -> Iterator[None]:
        """Waits its turn for a core, but only as long as it is `wanted`."""
        self._take(wanted)
        try:
            yield
        finally:
            self.give(1)

    @contextmanager
    def lent(self) -> Iterator[None]:
        """The caller's own, while it mostly waits."""
        self.give(1)
        try:
            yield
        finally:
            self._take(lambda: True)

    def give(self, count: int) -> None:
        """Those who wait then look again, even if it is none."""
        with self._changed:
            self._free += count
            self._changed.notify_all()

    def _take(self, wanted: Callable[[], object]) -> None:
        with self._changed:
            self._queue.append(ticket := object())
            self._changed.wait_for(lambda: self._free > self._queue.index(ticket) or not wanted())
            self._queue.remove(ticket)
            self._free -= 1


CORES = _Cores()
