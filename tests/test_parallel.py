import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from shard_nipype.cores import CORES
from shard_nipype.parallel import serial_blas, thread_map, thread_stream


@pytest.mark.parametrize("threads", [1, 2, 16])
@pytest.mark.parametrize("count", [0, 1, 50])
def test_results_keep_their_order(threads, count):
    def nested(n):
        return sum(thread_map(abs, range(n), threads))

    expected = [sum(range(n)) for n in range(count)]
    assert thread_map(nested, range(count), threads) == expected
    assert list(thread_stream(nested, range(count), threads)) == expected


def meet(threads):
    """Passes only if that many threads run at once."""
    barrier = threading.Barrier(threads, timeout=60)
    assert sorted(thread_map(lambda _: barrier.wait(), range(threads), threads)) == [
        *range(threads)
    ]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_all_threads_run_at_once_even_after_a_fork():
    meet(16)
    child = multiprocessing.get_context("fork").Process(target=meet, args=(4,))
    child.start()
    child.join()
    assert child.exitcode == 0


@pytest.mark.parametrize("in_caller", [False, True])
def test_an_error_on_any_thread_reaches_the_caller(in_caller):
    barrier, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def task(_):
        barrier.wait()
        return 1 / ((threading.current_thread() is caller) != in_caller)

    with pytest.raises(ZeroDivisionError):
        thread_map(task, range(2), 2)


@pytest.mark.parametrize("cores", [1, 2, 3])
def test_steps_side_by_side_work_on_no_more_than_the_cores_that_they_share(cores):
    working, seen, lock = set(), [], threading.Lock()

    def task(item):
        with lock:
            working.add(threading.get_ident())
            seen.append(len(working))
        time.sleep(0.002)
        with lock:
            working.remove(threading.get_ident())
        return item

    def step(through):
        with CORES.one():
            return [list(through(task, range(count), 3)) for count in (20, 0, 1, 20)]

    with CORES.shared(cores), ThreadPoolExecutor(2) as pool:
        results = list(pool.map(step, [thread_map, thread_stream]))
    assert results == [[list(range(count)) for count in (20, 0, 1, 20)]] * 2
    assert max(seen) == cores


def test_a_stream_runs_only_a_little_ahead():
    source = iter(range(100))
    stream = thread_stream(abs, source, 2)
    assert next(stream) == 0
    assert next(source) < 10
    stream.close()


def test_blas_stays_serial_until_its_last_user_leaves():
    def counts():
        return {library["num_threads"] for library in threadpool_info()}

    with serial_blas():  # loads the libraries
        pass
    first, second = ExitStack(), ExitStack()
    with threadpool_limits(2):
        before = counts()
        for user in (first, second):
            user.enter_context(serial_blas())
        first.close()
        during = counts()
        second.close()
        assert during == {1} and counts() == before
