"""Corrects the planned scans, and ends with a table of their status."""

import argparse
import dataclasses
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from shard_nipype.cli import exits
from shard_nipype.cli.dry_run import print_plan
from shard_nipype.cli.execution import Execution
from shard_nipype.cli.summary import format_table
from shard_nipype.cluster import batch, engine, logs
from shard_nipype.cluster.environment import provide_caches
from shard_nipype.cluster.job import Job, lock_path
from shard_nipype.cluster.local import run_locally
from shard_nipype.cluster.locks import is_held, locked
from shard_nipype.cluster.logs import details, progress
from shard_nipype.cluster.pages import page_is_stale, update_page
from shard_nipype.cluster.records import (
    STOPPED,
    close_record,
    finished_status,
    left_out,
    record_unless_running,
)
from shard_nipype.cluster.resources import check_memory
from shard_nipype.cluster.slurm import DetachedCohort, WaitingCohort
from shard_nipype.errors import InputError
from shard_nipype.outputs.origin import link_name
from shard_nipype.outputs.output_folder import check_inputs_survive, describe_dataset
from shard_nipype.outputs.session_files import check_same_anatomy
from shard_nipype.outputs.status import Status, read_status, status_path
from shard_nipype.planning.plan import Plan, Refusal
from shard_nipype.provenance import code_version
from shard_nipype.settings import Settings


def _call_name() -> str:
    return f"call_{time.strftime('%Y%m%d-%H%M%S')}_{socket.gethostname()}_{os.getpid()}"


@dataclasses.dataclass(frozen=True)
class Call:
    """One invocation of `shard-bids` or `shard correct`."""

    args: argparse.Namespace
    execution: Execution
    command: str
    bids_dir: Path | None = None
    stop_on_failure: bool = False
    name: str = dataclasses.field(default_factory=_call_name)

    @property
    def out_dir(self) -> Path:
        return self.args.out_dir

    @property
    def work_dir(self) -> Path:
        return self.args.work_dir or self.out_dir / ".work"


def correct_scans(
    plan: Plan, settings: Settings, call: Call, clashes: Sequence[Refusal] = ()
) -> int:
    """`clashes` are refused without a record, since their names are another dataset's."""
    link = link_name(call.out_dir, call.bids_dir) if call.bids_dir else "raw"
    jobs, refused = _jobs(plan, settings, call, link), _failed(plan.refused, call)
    foreign = _failed(clashes, call)
    finished = [job for job in jobs if job.is_up_to_date()]
    done = {job.name for job in finished}
    due = _feasible([job for job in jobs if job.name not in done], refused, call)
    any_refused = bool(refused or foreign)
    due = _with_resources(due, call.execution)
    if call.args.write_graph:
        for job in (*due, *finished):
            progress.info("Wrote %s", engine.write_graph(job))
    if call.args.dry_run:
        print_plan(due, finished, refused + foreign, call.execution)
        return exits.FAILURE if any_refused else exits.SUCCESS

    describe_dataset(call.out_dir, call.bids_dir if jobs or not foreign else None, link)
    provide_caches(call.out_dir)
    outcomes: dict[str, Status] = {}
    log = Path("logs", f"{call.name}.log")
    # The lock tells later commands whether this one is still running the scans that it queued.
    with logs.to_file(call.out_dir / log), locked(lock_path(call.out_dir, call.name)):
        details.info("%s: %s", code_version(), call.command)
        for note in plan.notes:
            details.info(note)
        try:
            for status in foreign:
                progress.error("%s is refused: %s", status.name, status.cause)
                outcomes[status.name] = dataclasses.replace(status, log=str(log))
            outcomes |= _report_refused(refused, log, call.out_dir) | _skip_finished(finished)
            if due and not (any_refused and call.stop_on_failure):
                _run(due, call, outcomes)
        finally:
            outcomes |= {job.name: _left_out(job) for job in due if job.name not in outcomes}
            _remove_if_empty(call.work_dir / "jobs", call.out_dir / ".work")
            table = format_table(list(outcomes.values()), call.out_dir)
            details.info("\n%s", table)
            print(f"\n{table}")
    succeeded = all(outcomes[job.name].state in ("done", "queued") for job in due)
    return exits.SUCCESS if succeeded and not any_refused else exits.FAILURE


def _jobs(plan: Plan, settings: Settings, call: Call, link: str) -> list[Job]:
    options = {"keep_work": call.args.keep_work, "verbosity": call.args.verbose, "call": call.name}
    scans = (dataclasses.replace(scan, dataset_link=link) for scan in plan.scans)
    return [
        Job(scan, settings, call.out_dir, call.work_dir, command=call.command, **options)
        for scan in scans
    ]


def _failed(refusals: Sequence[Refusal], call: Call) -> list[Status]:
    return [
        Status(x.name, x.subject, x.session, "failed", "\n".join(x.problems), command=call.command)
        for x in refusals
    ]


def _feasible(jobs: Sequence[Job], refused: list[Status], call: Call) -> list[Job]:
    """The jobs that can run. The others are added to `refused`."""
    feasible, due = [], {job.name for job in jobs}

    def stays(name: str) -> bool:
        return name not in due and status_path(call.out_dir, name).exists()

    for job in jobs:
        try:
            check_inputs_survive(job.scan, job.settings, job.out_dir)
            check_same_anatomy(job.scan, job.out_dir, stays)
            if call.execution.memory_limit:
                check_memory(job.scan, call.execution.memory_limit, job.settings)
            feasible.append(job)
        except InputError as error:
            refused.append(job.status("failed", str(error)))
    return feasible


def _with_resources(jobs: list[Job], execution: Execution) -> list[Job]:
    if execution.cluster:
        return [
            dataclasses.replace(
                job,
                threads=execution.machine.threads or batch.cores_for(job.scan),
                slurm_name=batch.slurm_name(job),
            )
            for job in jobs
        ]
    threads = execution.machine.threads_for(jobs) if jobs else 1
    return [dataclasses.replace(job, threads=threads) for job in jobs]


def _report_refused(refused: Sequence[Status], log: Path, out_dir: Path) -> dict[str, Status]:
    statuses = [dataclasses.replace(status, log=str(log)) for status in refused]
    for status in statuses:
        progress.error("%s is refused: %s", status.name, status.cause)
        record_unless_running(out_dir, status)
    for subject in sorted({status.subject for status in statuses}):
        update_page(out_dir, subject)
    return {status.name: status for status in statuses}


def _skip_finished(finished: Sequence[Job]) -> dict[str, Status]:
    """Skips up-to-date scans, after repairing any status or page that a kill left stale."""
    outcomes = {}
    for job in finished:
        status = finished_status(job)
        if not is_held(lock_path(job.out_dir, job.name)):
            if status != read_status(job.out_dir, job.name):
                record_unless_running(job.out_dir, status)
            if page_is_stale(job.out_dir, job.scan.subject, job.name):
                update_page(job.out_dir, job.scan.subject)
        outcomes[job.name] = dataclasses.replace(status, state="skipped", cause="already done")
    return outcomes


def _run(jobs: Sequence[Job], call: Call, outcomes: dict[str, Status]) -> None:
    execution, stop = call.execution, call.stop_on_failure
    for job in jobs:
        record_unless_running(job.out_dir, job.status("queued"))
    progress.info("Correcting %d scan%s", len(jobs), "s" * (len(jobs) > 1))
    if execution.cluster is None:
        run_locally(jobs, execution.machine, outcomes, stop_on_failure=stop)
        return
    mode = WaitingCohort if execution.plugin == "SLURM" else DetachedCohort
    mode(jobs, execution.cluster, outcomes, stop_on_failure=stop).run()
    if mode is DetachedCohort:
        progress.info("Add --status to the same command to see how the jobs are doing")


def _left_out(job: Job) -> Status:
    """The status of a scan that was not reached. An earlier result keeps its stored status."""
    if job.is_up_to_date():
        return record_unless_running(job.out_dir, finished_status(job))
    skipped = job.status("skipped", STOPPED)
    close_record(job.out_dir, left_out(job.out_dir, skipped))
    return skipped


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
