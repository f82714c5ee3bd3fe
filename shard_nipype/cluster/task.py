"""What a SLURM job runs: `python -m shard_nipype.cluster.task JOB_FILE [--all-cores]`."""

import dataclasses
import pickle
import sys
from pathlib import Path

from shard_nipype.cluster import logs
from shard_nipype.cluster.environment import limit_library_threads, provide_caches
from shard_nipype.provenance import code_version


def main(job_file: Path, all_cores: bool) -> int:
    limit_library_threads()
    from shard_nipype.cluster.engine import preload
    from shard_nipype.cluster.resources import available_cores
    from shard_nipype.cluster.worker import run_job

    try:
        file = job_file.open("rb")
    except FileNotFoundError:
        print(f"{job_file} is gone: another job has this scan, or the node cannot see it.")
        return 1
    with file:
        if (version := pickle.load(file)) != code_version():
            print(f"The job was submitted by version {version}, but this is {code_version()}.")
            return 1
        job = pickle.load(file)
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
