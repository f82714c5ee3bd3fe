"""Carries one job from its inputs to its published result, and records how it ended."""

import errno
import os
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from shard_nipype.cluster import engine, logs
from shard_nipype.cluster.environment import keep_freed_memory
from shard_nipype.cluster.job import Job, lock_path
from shard_nipype.cluster.locks import locked
from shard_nipype.cluster.logs import details, logger, progress
from shard_nipype.cluster.pages import update_page
from shard_nipype.cluster.records import finished_status, record
from shard_nipype.cluster.resources import estimate, format_bytes, format_seconds
from shard_nipype.errors import InputError
from shard_nipype.outputs.origin import check_own_result, origin_of
from shard_nipype.outputs.publish import publish
from shard_nipype.outputs.status import Status
from shard_nipype.planning.describe import describe_scan
from shard_nipype.provenance import code_version

_DISK_FULL = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT))


def run_job(job: Job) -> Status:
    """Meant for a process that does nothing else meanwhile. Any error becomes a failed status."""
    logs.dedicate_to(job.name)
    keep_freed_memory()
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(lock_path(job.out_dir, job.name), _announce_wait))
            with _in_work_folder(job):
                stack.enter_context(locked(job.work_dir / f".{job.name}.lock", _announce_wait))
            stack.enter_context(logs.to_file(job.log))
            status = _correct(job)
        except Exception as error:
            details.exception("%s failed", job.name)
            status = job.status("failed", _cause(job, error))
            progress.error(status.cause)
        record(job.out_dir, status)
        if status.state == "done" and not job.keep_work:
            shutil.rmtree(job.work_folder, ignore_errors=True)
        update_page(job.out_dir, job.scan.subject)
    return status


def _correct(job: Job) -> Status:
    if job.is_up_to_date():
        progress.info("corrected in the meantime by another command")
        return finished_status(job)
    check_own_result(job.scan, job.out_dir)  # another command may have made it since planning
    started = time.monotonic()
    details.info("%s on %s: %s", code_version(), socket.gethostname(), job.command)
    record(job.out_dir, job.status("running"))
    logger.info("%s", describe_scan(job.scan, job.settings))
    for warning in job.scan.warnings:
        progress.warning(warning)
    fingerprint, origin = job.fingerprint(), origin_of(job.scan)
    with _in_work_folder(job):
        folders = engine.run_workflow(job)
    # A session's scans share their `anat` files.
    with locked(lock_path(job.out_dir, f"publish-{job.scan.subject}")):
        publish(job.out_dir, job.name, fingerprint, folders, link=not job.keep_work, origin=origin)
    seconds = time.monotonic() - started
    progress.info("done in %s", format_seconds(seconds))
    return job.status("done", seconds=round(seconds, 2))


def _announce_wait() -> None:
    progress.info("waiting for another command that is correcting this scan")


@contextmanager
def _in_work_folder(job: Job) -> Iterator[None]:
    """A failed write seldom names its file, so the full disk is told by what was being done."""
    try:
        yield
    except (OSError, engine.StepError) as error:
        if not _is_disk_full(error):
            raise
        needed = format_bytes(estimate(job.scan, job.settings).disk)
        raise engine.StepError(
            f"{error}. Make room for about {needed} of work files in {job.work_dir}, or give "
            "another --work-dir, and repeat the command."
        ) from error


def _is_disk_full(error: Exception) -> bool:
    return any(words in str(error) for words in _DISK_FULL)


def _cause(job: Job, error: Exception) -> str:
    if isinstance(error, OSError) and _is_disk_full(error):
        needed = format_bytes(estimate(job.scan, job.settings).output)
        return (
            f"{error}. Make room for up to {needed} in the output folder {job.out_dir}, and repeat "
            "the command."
        )
    expected = isinstance(error, InputError | engine.StepError | OSError)
    return str(error) if expected else f"{type(error).__name__}: {error}"
