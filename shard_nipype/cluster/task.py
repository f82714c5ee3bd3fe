"""What a SLURM job runs: `python -m shard_nipype.cluster.task JOB_FILE [--all-cores]`."""

import dataclasses
import sys
from pathlib import Path

from shard_nipype.cluster import logs
from shard_nipype.cluster.environment import importing, limit_library_threads, provide_caches
from shard_nipype.errors import InputError
from shard_nipype.machine import available_cores


def main(job_file: Path, all_cores: bool) -> int:
    limit_library_threads()
    with importing():
        from shard_nipype.cluster.engine import preload
        from shard_nipype.cluster.job_files import read_job
        from shard_nipype.cluster.worker import run_job

    try:
        job = read_job(job_file)
    except FileNotFoundError:
        print(
            f"{job_file} is missing: another job has taken over this scan, or this node cannot see "
            "the work folder."
        )
        return 1
    except InputError as error:
        print(error)
        return 1
    if all_cores:
        job = dataclasses.replace(job, threads=available_cores())
    provide_caches(job.out_dir)
    with logs.to_terminal(job.verbosity):
        preload()
        status = run_job(job)
    for path in (job_file, job_file.with_suffix(".sh")):
        path.unlink(missing_ok=True)
    return int(status.state != "done")


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), "--all-cores" in sys.argv[2:]))
