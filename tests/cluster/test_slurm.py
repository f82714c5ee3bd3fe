"""Cohorts on a real SLURM. The faults of a busy one are added by wrapping its commands."""

import json
import os
import shlex
import shutil
import signal
import sys
from collections import Counter

import numpy as np
import pytest
from cohorts import call, copy_subject, corrupt, finish, quick_options, series, start, states
from private_cluster import private_cluster, wait_until, why_unavailable

from shard_nipype.outputs.status import read_status
from shard_nipype.simulation.dataset import simulate_dataset
from shard_nipype.simulation.spec import Simulation

HICCUP = "echo 'error: Socket timed out on send/recv operation' >&2; exit 1"

# Runs a job that stops short of publishing until it is cancelled, the first time only.
STALLING_TASK = """
import pathlib, runpy, sys, time
from shard_nipype.cluster import worker

def stall(*arguments, **options):
    pathlib.Path(sys.argv[0]).with_name("stalled").touch()
    time.sleep(3600)

worker.publish = stall
runpy.run_module("shard_nipype.cluster.task", run_name="__main__")
"""


@pytest.fixture(scope="module")
def cluster():
    if reason := why_unavailable():
        (pytest.fail if os.environ.get("SHARD_REQUIRE_SLURM") else pytest.skip)(reason)
    with private_cluster(cores=2) as running:
        yield running


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    simulate_dataset(folder, Simulation(protocol="micro"))
    return folder / "bids"


class Site:
    """A user's folders on the cluster, under names that a careless script would trip over."""

    def __init__(self, cluster, simulated, root):
        self.cluster, self.simulated, self.root = cluster, simulated, root
        self.bids, self.out = root / "the lab's data", root / "résults 100%j $HOME"
        (root / "bin").mkdir()
        self.environment = cluster.environment | {"PATH": f"{root}/bin:{os.environ['PATH']}"}
        self.environment.pop("LOGNAME", None)
        self.earlier = len(cluster.history())

    def arguments(self, plugin, labels="", template="", **plugin_args):
        copy_subject(self.simulated, self.bids, labels)
        plugin_args |= {"poll_sleep_duration": 0.3, "template": f"#!/bin/bash\n{template}"}
        file = self.root / "plugin.yml"
        file.write_text(json.dumps({"plugin": plugin, "plugin_args": plugin_args}))
        return [self.bids, self.out, "participant", "--use-plugin", file, *quick_options(self.root)]

    def start(self, *arguments):
        return start(*arguments, env=self.environment)

    def call(self, *arguments):
        return finish(self.start(*arguments))

    def command(self, name, script):
        """Put a script on PATH. In it, `real` calls the command that it hides."""
        path = self.root / "bin" / name
        real = f'real() {{ {shutil.which(name)} "$@"; }}'
        once = f'once() {{ mkdir "{self.root}/once-$1" 2>/dev/null; }}'
        path.write_text(f"#!/bin/bash\n{real}\n{once}\n{script}\n")
        path.chmod(0o755)

    def ended(self):
        """How many jobs of each scan have ended in each state."""
        wait_until(lambda: not self.cluster.queue(), "the queue to empty")
        jobs = self.cluster.history()[self.earlier :]
        return Counter(f"{job['Name'].split('.')[0]} {job['JobState']}" for job in jobs)

    def cancel(self, label):
        def running():
            jobs = self.cluster.queue("R").items()
            return [number for number, name in jobs if name.startswith(f"sub-{label}.")]

        self.cluster.call("scancel", *wait_until(running, f"sub-{label} to run"))


@pytest.fixture
def site(cluster, simulated, tmp_path):
    yield Site(cluster, simulated, tmp_path)
    cluster.drain()


def test_a_cohort_with_a_corrupt_scan_a_cancelled_job_and_a_rejected_one(site):
    (site.root / "stalling.py").write_text(STALLING_TASK)
    stall_c = (
        f"[[ $SLURM_JOB_NAME = sub-c.* && ! -e {site.root}/stalled ]] && "
        f'exec {sys.executable} {site.root}/stalling.py "../../.work/jobs/$SLURM_JOB_NAME.json"'
    )
    arguments = site.arguments("SLURM", "abcd", stall_c)
    corrupt(site.bids, "b")
    site.command("sbatch", '[[ $* = *=sub-d.* ]] && set -- "${@:1:$#-1}" -p no "${!#}"; real "$@"')
    process = site.start(*arguments)
    wait_until(lambda: (site.root / "stalled").exists() or process.poll(), "sub-c to stall")
    assert process.poll() is None, finish(process)[1]
    site.cancel("c")
    code, printed = finish(process)

    assert (code, states(site.out)) == (1, {"a": "done", "b": "failed", "c": "done", "d": "failed"})
    assert "2 done, 2 failed, 0 skipped" in printed
    assert "Traceback" not in printed
    assert "sub-b_dwi.nii.gz" in read_status(site.out, "sub-b").cause
    assert "invalid partition" in read_status(site.out, "sub-d").cause.lower()
    jobs = ["sub-a COMPLETED", "sub-b FAILED", "sub-c CANCELLED", "sub-c COMPLETED"]
    assert site.ended() == Counter(jobs)
    log = (site.out / "logs/sub-c.log").read_text()
    _, first, second = log.split("Workflow scan_wf settings")
    assert "[Node] Executing" in first
    assert "[Node] Executing" not in second, "the second attempt repeated finished steps"

    local = site.root / "local"
    options = ["--participant-label", "a", "--nprocs", "1", *quick_options(site.root)]
    assert call(site.bids, local, "participant", *options)[0] == 0
    for label in "ac":
        np.testing.assert_array_equal(series(site.out, label), series(local, "a"))

    (site.root / "bin/sbatch").unlink()
    shutil.rmtree(site.bids / "sub-b")
    assert site.call(*arguments)[0] == 0
    assert site.ended() == Counter([*jobs, "sub-d COMPLETED"])


def test_a_job_that_is_killed_twice_fails(site):
    code, printed = site.call(*site.arguments("SLURM", "a", "echo stopped here; kill -9 $$"))
    assert (code, site.ended()) == (1, {"sub-a FAILED": 2})
    assert "on the second attempt" in printed
    assert "stopped here" in (site.out / read_status(site.out, "sub-a").log).read_text()


def test_hiccups_and_a_full_queue_lose_nothing_and_repeat_nothing(site):
    site.command(
        "squeue",
        f'echo >>"$0.calls"; (( $(wc -l <"$0.calls") % 4 == 2 )) && real "$@" && exit; {HICCUP}',
    )
    site.command(
        "sbatch",
        f'if once lost; then real "$@"; {HICCUP}; fi\n'
        "if once full; then echo 'error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1; fi\n"
        'echo "Welcome to the cluster, user 7"; real "$@"',
    )
    code, printed = site.call(*site.arguments("SLURM", "ab"))
    assert "SLURM does not answer" in printed
    assert (code, site.ended()) == (0, {"sub-a COMPLETED": 1, "sub-b COMPLETED": 1})


def test_requests_pass_through_the_queue_is_capped_and_ctrl_c_cancels(site):
    arguments = site.arguments("SLURM", "abcd", "sleep 3600", max_jobs=3)
    process = site.start(*arguments, "--sbatch-args", "--comment='a b' --time=7")
    for line in process.stdout:
        if "1 to submit" in line:
            break
    rows = site.cluster.call("squeue", "-ho", "%c|%m|%l|%k").splitlines()
    assert len(rows) == 3
    cores, memory, *given = rows[0].split("|")
    assert (cores, given) == ("1", ["7:00", "a b"])
    assert 300 < int(memory.removesuffix("M")) < 1500
    process.send_signal(signal.SIGINT)
    code, printed = finish(process)
    assert code == 130
    assert "0 done, 0 failed, 4 skipped" in printed
    assert site.ended() == {f"sub-{label} CANCELLED": 1 for label in "abc"}


def test_slurmgraph_returns_at_once_and_retries_a_killed_job(site):
    hold = f"until [[ -e {site.root}/go ]]; do sleep 0.2; done"
    arguments = site.arguments("SLURMGraph", "ab", hold, max_jobs=1)
    assert site.call(*arguments)[0] == 0
    queued = site.cluster.queue()
    assert site.call(*arguments)[0] == 0
    assert site.cluster.queue() == queued, "a second call submitted the same work again"
    wait_until(lambda: site.cluster.queue("R"), "a job to start")
    assert "Dependency" in site.cluster.call(
        "squeue", "-ho", "%r", "-j", sorted(queued, key=int)[1]
    )
    code, printed = site.call(*arguments, "--status")
    assert (code, "2 queued" in printed) == (1, True)

    site.cancel("a")
    (site.root / "go").touch()
    jobs = ["sub-a CANCELLED", "sub-b COMPLETED", "shard-retry COMPLETED", "sub-a COMPLETED"]
    assert site.ended() == Counter(jobs)
    assert states(site.out) == {"a": "done", "b": "done"}


def test_slurmgraph_fails_loudly_if_submission_did(site):
    code, printed = site.call(*site.arguments("SLURMGraph", "a"), "--sbatch-args", "--partition=no")
    assert code == 1
    assert "could not be submitted" in printed
    assert states(site.out) == {"a": "failed"}


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_a_partitions_time_limit(site, plugin):
    arguments = site.arguments(plugin, "a", "[[ $SLURM_JOB_NAME = sub-* ]] && exit 1")
    code, printed = site.call(*arguments, "--sbatch-args", "-p short --time=30")
    assert (code, site.ended()) == (1, {"sub-a CANCELLED": 1})
    assert "could never start (PartitionTimeLimit)" in printed

    code, printed = site.call(*arguments, "--sbatch-args", "-p short")
    assert "asking for 5 min" in printed
    assert site.ended()["sub-a FAILED"] == 2


def test_jobs_run_inside_an_image(site):
    """The stand-in for Apptainer notes its arguments, and runs what follows the image."""
    image = site.root / "shard.sif"
    image.touch()
    site.command(
        "apptainer",
        f'printf "%s\\n" "$@" >{site.root}/arguments\n'
        "until [[ $1 = *.sif ]]; do shift; done; shift\n"
        f'exec env -i PATH={shlex.quote(os.path.dirname(sys.executable))}:/usr/bin:/bin "$@"',
    )
    assert site.call(*site.arguments("SLURM", "a"), "--container-image", image)[0] == 0
    words = (site.root / "arguments").read_text().splitlines()
    assert words[:3] == ["exec", "--cleanenv", "--no-home"]
    binds = {words[index + 1] for index, word in enumerate(words) if word == "--bind"}
    inputs = site.bids / "sub-a/dwi"
    assert binds == {f"{inputs}:{inputs}:ro", f"{site.out}:{site.out}:rw"}
    assert sys.executable not in words
