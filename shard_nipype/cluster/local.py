"""Runs jobs on this machine, each alone in a process, so that none takes another down.

A process whose job succeeded takes the next one, since it has loaded the kernels by then.
"""

import dataclasses
import gc
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from shard_nipype.cluster import engine, logs
from shard_nipype.cluster.environment import return_freed_memory
from shard_nipype.cluster.job import Job
from shard_nipype.cluster.logs import progress
from shard_nipype.cluster.pages import update_page
from shard_nipype.cluster.records import finished_status, record_unless_running
from shard_nipype.cluster.resources import estimate
from shard_nipype.cluster.worker import run_job
from shard_nipype.outputs.status import Status

# A forked worker has the imports for free. On macOS the system's libraries do not survive it.
_FORK = sys.platform == "linux"

_LIKELY_CAUSES = {
    signal.SIGKILL: ", as happens when memory runs out",
    signal.SIGBUS: ", as happens when the disk of the work folder is full",
}


@dataclasses.dataclass(frozen=True)
class Machine:
    cores: int
    memory: int
    threads: int | None = None  # per scan; None shares the cores out
    at_once: int = sys.maxsize  # scans

    def threads_for(self, jobs: Sequence[Job]) -> int:
        """Scans side by side scale better than threads do, so threads get what is left over."""
        if self.threads:
            return min(self.threads, self.cores)
        largest = max(estimate(job.scan, job.settings).memory for job in jobs)
        side_by_side = min(len(jobs), self.cores, self.at_once, self.memory // largest)
        return self.cores // max(1, side_by_side)

    def fits(self, jobs: Sequence[Job]) -> bool:
        return (
            len(jobs) <= self.at_once
            and sum(job.threads for job in jobs) <= self.cores
            and sum(estimate(job.scan, job.settings).memory for job in jobs) <= self.memory
        )


def run_locally(
    jobs: Sequence[Job], machine: Machine, outcomes: dict[str, Status], *, stop_on_failure: bool
) -> None:
    """Fills `outcomes` as jobs end, so that the caller has them after an interruption too."""
    if _FORK:
        engine.preload()
    waiting, running, idle = deque(jobs), list[_Worker](), list[_Worker]()
    try:
        while waiting or running:
            while waiting and (
                not running or machine.fits([w.job for w in running] + [waiting[0]])
            ):
                job = waiting.popleft()
                running.append(idle.pop() if idle else _Worker(job.verbosity))
                running[-1].begin(job)
            while idle:  # Their memory is not counted.
                idle.pop().end()
            ready = wait([worker.pipe for worker in running])
            for worker in [worker for worker in running if worker.pipe in ready]:
                status = outcomes[worker.job.name] = worker.finish()
                running.remove(worker)
                if status.state == "done" and worker.process.is_alive():
                    idle.append(worker)
                else:
                    worker.end()
                if len(jobs) > 1:
                    ended = len(jobs) - len(waiting) - len(running)
                    progress.info("%s %s (%d of %d)", status.name, status.state, ended, len(jobs))
                if status.state == "failed" and stop_on_failure:
                    return
    finally:
        for worker in running + idle:
            worker.end()


class _Worker:
    def __init__(self, verbosity: int) -> None:
        context: Any = multiprocessing.get_context("fork" if _FORK else "spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_work, args=(far_end, verbosity))
        self.process.start()
        far_end.close()  # so that the worker's death ends the pipe

    def begin(self, job: Job) -> None:
        self.job = job
        with suppress(OSError):  # It has died, which `finish` reports.
            self.pipe.send(job)

    def finish(self) -> Status:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
            return self._report_death()

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()

    def _report_death(self) -> Status:
        job, code = self.job, self.process.exitcode
        if code < 0:
            how = f"was killed by {signal.Signals(-code).name}{_LIKELY_CAUSES.get(-code, '')}"
        else:
            how = f"ended with status {code}"
        status = job.status("failed", f"its process {how}. The same command resumes it.")
        if job.is_up_to_date():  # it died while tidying up
            status = finished_status(job)
        else:
            progress.error("%s: %s", job.name, status.cause)
        record_unless_running(job.out_dir, status)
        update_page(job.out_dir, job.scan.subject)
        return status


def _work(pipe: Connection, verbosity: int) -> None:
    # Nipype would take a KeyboardInterrupt for a step's failure. Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with nullcontext() if _FORK else logs.to_terminal(verbosity), suppress(EOFError):
        while True:
            with warnings.catch_warnings():  # so that each scan's log gets its own
                pipe.send(run_job(pipe.recv()))
            gc.collect()
            return_freed_memory()


def _exit_with_parent() -> None:
    """An orphan would go on holding the scan's lock and the machine's cores."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
