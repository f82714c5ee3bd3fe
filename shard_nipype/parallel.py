"""Threads for kernels and BLAS calls, which both release the GIL.

A plain thread pool, unlike Numba's own threading layers, is safe to fork after and to nest in
a user's program. It is kept between calls, since a scan makes thousands.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from numbers import Integral
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from shard_nipype.cores import CORES
from shard_nipype.errors import InputError
from shard_nipype.machine import available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded to be found.

    return ThreadpoolController()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1024, "shard")  # It starts a thread only when none is idle.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def is_whole(number: Any) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)


def thread_count(threads: Any, name: str = "threads") -> int:
    """The number that a Python caller asks for, where -1 means all cores."""
    if not is_whole(threads) or not (threads > 0 or threads == -1):
        raise InputError(name, f"is {threads!r:.40}", "Give 1 or more, or -1 for all cores.")
    return available_cores() if threads == -1 else int(threads)


class _SerialBlas:
    """One limit for all who are within it, on any thread, since setting it is slow."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = Lock(), 0, ExitStack()
        if hasattr(os, "register_at_fork"):  # Another thread may hold the lock just then.
            os.register_at_fork(after_in_child=lambda: setattr(self, "_lock", Lock()))

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_libraries().limit(limits=1))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


def serial_blas() -> AbstractContextManager[None]:
    """Keep BLAS to the calling thread, so that `threads` is all the cores that a step uses."""
    return _SERIAL_BLAS


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """`[function(item) for item in items]`, on up to `threads` threads."""
    waiting = deque(enumerate(items))
    count, results = len(waiting), dict[int, Result]()

    def work() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                CORES.check()
                results[index] = function(item)
        finally:
            waiting.clear()  # after a failure, the other threads stop too

    def help_out() -> None:
        with CORES.one(lambda: waiting):
            work()

    with serial_blas():
        helpers = [_pool().submit(help_out) for _ in range(min(threads, count) - 1)]
        try:
            work()
        finally:
            if helpers:
                CORES.give(0)
                wait(helpers)
    for helper in helpers:
        helper.result()
    return [results[index] for index in range(count)]


def thread_stream(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """As `thread_map`, but only a few results wait to be taken."""

    def task(item: Item) -> Result:
        with CORES.one():
            CORES.check()
            return function(item)

    with serial_blas():
        if threads <= 1:
            yield from map(function, items)
            return
        with CORES.lent(), ThreadPoolExecutor(threads) as pool:
            started: deque[Future[Result]] = deque()
            for item in items:
                started.append(pool.submit(task, item))
                if len(started) > threads + 1:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()


def chunks(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
