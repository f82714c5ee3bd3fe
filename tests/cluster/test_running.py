"""How a call treats failures, kills and repeats.

The pipeline is replaced by two real Nipype steps that take no time and fail on request.
"""

import errno
import fcntl
import json
import os
import signal
import sys
import time
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids_files import plan
from cohorts import copy_subject, snapshot, states
from nipype import Node, Workflow
from nipype.interfaces.base import Directory, TraitedSpec, traits
from private_cluster import wait_until

import shard_nipype.workflows.scan
from shard_nipype.cli.bids import main
from shard_nipype.cluster import batch, job, pages, records, task
from shard_nipype.cluster.locks import is_free
from shard_nipype.errors import InputError
from shard_nipype.interfaces.base import StepInputSpec, StepInterface
from shard_nipype.io.config import load_settings
from shard_nipype.outputs.status import read_status, read_statuses
from shard_nipype.simulation.dataset import simulate_dataset
from shard_nipype.simulation.spec import Simulation

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers must inherit the stand-in")


class StandInInputs(StepInputSpec):
    name = traits.Str()
    control = traits.Str()
    content = traits.Str(usedefault=True)
    after = traits.Any()


class StandInOutputs(TraitedSpec):
    derivatives = Directory()
    figures = Directory()


class StandIn(StepInterface):
    input_spec, output_spec = StandInInputs, StandInOutputs

    def run_step(self, folder):
        name, control = self.inputs.name, Path(self.inputs.control)
        with (control / "ran").open("a") as ran:
            print(name, folder.name, self.inputs.num_threads, os.getpid(), file=ran)
        if folder.name == "outputnode":
            misbehave(control / name)
        for kind in ("derivatives", "figures"):
            (folder / kind).mkdir()
        (folder / f"derivatives/{name}_desc-preproc_dwi.nii.gz").write_text(self.inputs.content)
        (folder / f"derivatives/{name}_desc-preproc_dwi.json").write_text('{"Warnings": ["Hm."]}')
        return {kind: str(folder / kind) for kind in ("derivatives", "figures")}


def misbehave(order):
    fault = order.read_text() if order.exists() else ""
    if fault == "bug":
        raise ZeroDivisionError("a bug")
    if fault == "input":
        raise InputError("file.nii", "it is odd", "Mend it.")
    if fault == "disk":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if fault == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    while fault == "wait" and order.exists():
        time.sleep(0.05)


class Study:
    def __init__(self, root):
        self.bids, self.out, self.control = root / "bids", root / "out", root / "control"
        self.control.mkdir()

    def workflow(self, scan, settings, *, threads):
        given = {"name": scan.name, "control": str(self.control), "num_threads": threads}
        first = Node(StandIn(**given), name="first_step")
        last = Node(StandIn(**given, content=settings.denoise_method), name="outputnode")
        workflow = Workflow("scan_wf")
        workflow.connect(first, "derivatives", last, "after")
        return workflow

    def call(self, *options, level="participant"):
        return main([str(self.bids), str(self.out), level, *map(str, options)])

    def start(self, *options):
        process = get_context("fork").Process(target=lambda: sys.exit(self.call(*options)))
        process.start()
        return process

    def fault(self, label, kind):
        order = self.control / f"sub-{label}"
        order.write_text(kind) if kind else order.unlink()

    def ran(self, step="outputnode"):
        """(label, threads, process) for each time that the step ran."""
        log = self.control / "ran"
        rows = [line.split() for line in log.read_text().splitlines()] if log.exists() else []
        return [(row[0][4:], int(row[2]), int(row[3])) for row in rows if row[1] == step]

    def labels(self, step="outputnode"):
        return "".join(sorted(label for label, *_ in self.ran(step)))

    def result(self, label):
        return self.out / f"sub-{label}/dwi/sub-{label}_desc-preproc_dwi.nii.gz"


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    simulate_dataset(folder, Simulation(protocol="micro"))
    return folder / "bids"


@pytest.fixture
def study(simulated, tmp_path, monkeypatch):
    study = Study(tmp_path)
    copy_subject(simulated, study.bids, "abc")
    monkeypatch.setattr(shard_nipype.workflows.scan, "init_scan_wf", study.workflow)
    monkeypatch.setattr("shard_nipype.reports.subject.write_subject_page", write_page)
    return study


def write_page(out_dir, subject):
    (out_dir / f"sub-{subject}.html").write_text(states(out_dir)[subject])


def test_a_call_shows_steps_and_a_table_and_cleans_up(study, capfd):
    raw = snapshot(study.bids)
    assert study.call() == 0
    table, progress = capfd.readouterr()
    assert "3 done, 0 failed, 0 skipped" in table
    assert "warning: Hm." in table
    assert "sub-b first step" in progress
    assert "[Node]" not in table + progress
    assert "[Node]" in (study.out / "logs/sub-b.log").read_text()
    assert (study.out / "sub-b.html").read_text() == "done"
    assert not [path for path in study.out.rglob(".*") if path.name != ".bidsignore"]
    assert snapshot(study.bids) == raw


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("bug", "step outputnode failed: ZeroDivisionError: a bug"),
        ("input", "file.nii: it is odd. Mend it."),
        ("disk", "No space left on device. Make room"),
        ("die", "killed by SIGKILL"),
    ],
)
def test_a_failure_stops_no_other_scan_and_the_next_call_resumes(study, capfd, fault, cause):
    study.fault("a", fault)
    assert study.call() == 1
    printed = "".join(capfd.readouterr())
    assert cause in printed
    assert f"log: {study.out}/logs/sub-a.log" in printed
    assert "Traceback" not in printed
    assert states(study.out) == {"a": "failed", "b": "done", "c": "done"}
    assert (study.out / "sub-a.html").read_text() == "failed"
    assert not (study.out / "sub-a").exists()
    crashes = [path.read_text() for path in study.out.glob("logs/crashes/sub-a/*.txt")]
    assert fault == "die" or "Traceback" in crashes[0]
    assert study.call("--status") == 1
    assert cause in capfd.readouterr().out

    study.fault("a", None)
    assert study.call() == 0
    assert "1 done, 0 failed, 2 skipped" in capfd.readouterr().out
    assert (study.labels("first_step"), study.labels()) == ("abc", "aabc")
    assert study.call("--status") == 0


def test_a_process_takes_the_next_scan_unless_it_has_failed(study):
    study.fault("a", "bug")
    study.call("--nprocs", 1)
    failed, second, third = (process for *_, process in study.ran())
    assert failed != second == third
    for own, other in ("bc", "cb"):
        log = (study.out / f"logs/sub-{own}.log").read_text()
        assert log.count("done in") == 1 and f"sub-{other}" not in log


def test_a_full_disk_is_named(study, capfd, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("shard_nipype.cluster.worker.publish", full)
    study.fault("a", "disk")
    assert study.call() == 1
    causes = {status.name: status.cause for status in read_statuses(study.out)}
    assert "work files in" in causes["sub-a"] and "output folder" not in causes["sub-a"]
    assert f"output folder {study.out}" in causes["sub-b"] and "work files" not in causes["sub-b"]


def test_assumptions_reach_the_log_and_warnings_the_terminal(study, capfd):
    (study.bids / "sub-a/dwi/sub-a_dwi.json").unlink()
    assert study.call("--participant-label", "a") == 0
    assert "--slice-order" in capfd.readouterr().err
    assert "assumed:" in (study.out / "logs/sub-a.log").read_text()


def test_only_what_changed_is_recomputed(study, monkeypatch):
    def recomputed(*options):
        (study.control / "ran").write_text("")
        assert study.call(*options) == 0
        return study.labels()

    assert recomputed() == "abc"
    assert recomputed("--nprocs", 1, "-v") == ""
    os.utime(next(study.bids.glob("sub-a/dwi/*.nii.gz")))
    assert recomputed() == "a"
    bval = study.bids / "sub-b/dwi/sub-b_dwi.bval"
    bval.write_text(bval.read_text().replace("700", "800"))
    assert recomputed() == "b"
    study.result("c").unlink()
    assert recomputed() == "c"
    assert recomputed("--metadata", "sub-a:SliceThickness=5") == "a"
    assert recomputed("--denoise-method", "none") == "abc"
    monkeypatch.setattr(job, "code_version", lambda: "another")
    assert recomputed("--denoise-method", "none") == "abc"


def test_a_failing_run_leaves_the_finished_result(study):
    assert study.call("--participant-label", "a") == 0
    finished = snapshot(study.out / "sub-a")
    study.fault("a", "bug")
    assert study.call("--participant_label", "sub-a", "--denoise-method", "none") == 1
    assert snapshot(study.out / "sub-a") == finished
    assert study.call("--participant-label", "a") == 0
    assert snapshot(study.out / "sub-a") == finished
    assert (states(study.out), (study.out / "sub-a.html").read_text()) == ({"a": "done"}, "done")


def test_calls_at_once_share_folders_and_do_nothing_twice(study, tmp_path):
    study.fault("b", "wait")
    options = ["-w", tmp_path / "work", "--nprocs", 1, "--participant-label"]
    calls = [study.start(*options, *labels) for labels in ("ab", "bc", "b")]
    wait_until(lambda: "b" in study.labels(), "the shared scan to start")
    wait_until(lambda: len(list(study.out.glob("logs/call_*"))) == 3, "all calls to have planned")
    study.fault("b", None)
    for process in calls:
        process.join()
    assert [process.exitcode for process in calls] == [0, 0, 0]
    assert study.labels() == "abc"
    assert set(states(study.out).values()) == {"done"}
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_call_takes_its_workers_along_and_resumes(study, capfd, how):
    study.fault("b", "wait")
    process = study.start("--nprocs", 1)
    wait_until(lambda: "b" in study.labels(), "the second scan to start")
    assert study.call("--status") == 1
    assert "1 done, 0 failed, 0 skipped, 1 queued, 1 running" in capfd.readouterr().out
    os.kill(process.pid, how)
    process.join()
    wait_until(lambda: is_free(job.lock_path(study.out, "sub-b")), "the worker to end", 60)
    assert process.exitcode == (-how if how == signal.SIGKILL else 130)
    capfd.readouterr()
    study.call("--status")
    expected = (
        "1 done, 1 failed, 1 skipped\n" if how == signal.SIGKILL else "1 done, 0 failed, 2 skipped"
    )
    assert expected in capfd.readouterr().out
    study.fault("b", None)
    assert study.call() == 0
    assert (study.labels("first_step"), study.labels()) == ("abc", "abbc")


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_rerun_keeps_the_records_of_the_results_that_stand(study, capfd, how):
    assert study.call() == 0
    first = read_status(study.out, "sub-c")
    study.fault("b", "wait")
    process = study.start("--nprocs", 1, "--denoise-method", "none")
    wait_until(lambda: study.labels().count("b") == 2, "the second scan to start again")
    os.kill(process.pid, how)
    process.join()
    wait_until(lambda: is_free(job.lock_path(study.out, "sub-b")), "the worker to end", 60)
    capfd.readouterr()
    assert study.call("--status") == 1
    printed = capfd.readouterr().out
    assert printed.endswith("3 done, 0 failed, 0 skipped\n")
    assert printed.count("from an earlier command") == 2
    if how == signal.SIGKILL:  # nothing could be recorded at the time
        assert study.call("--reports-only") == 0
    assert states(study.out) == dict.fromkeys("abc", "done")
    assert replace(read_status(study.out, "sub-c"), cause="") == first
    assert study.call("--participant-label", "c") == 0
    assert read_status(study.out, "sub-c") == first


def test_a_result_that_was_replaced_just_before_a_kill_is_not_the_earlier_one(study, capfd):
    assert study.call("--participant-label", "a") == 0
    records.record(study.out, replace(read_status(study.out, "sub-a"), state="running"))
    later = time.time() + 5
    os.utime(study.out / "logs/manifests/sub-a_manifest.json", (later, later))
    assert study.call("--status", "--participant-label", "a") == 1
    assert "sub-a  failed   it was killed" in capfd.readouterr().out


@pytest.mark.parametrize("code", [524, errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks(study, monkeypatch, capfd, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert study.call("--participant-label", "a") == 0
    assert "no file locks" not in capfd.readouterr().err
    monkeypatch.setattr(fcntl, "lockf", refuse)
    study.fault("b", "die")
    assert study.call() == 1
    assert capfd.readouterr().err.count("logs has no file locks") == 1
    assert states(study.out) == {"a": "done", "b": "failed", "c": "done"}


def test_windows_is_refused(study, monkeypatch, capfd):
    monkeypatch.setattr(sys, "platform", "win32")
    assert study.call() == 2
    assert "Windows: it is not supported" in capfd.readouterr().err
    assert not study.out.exists()


def test_stop_on_first_crash(study):
    study.fault("a", "bug")
    assert study.call("--stop-on-first-crash", "--plugin", "Linear") == 1
    assert states(study.out) == {"a": "failed", "b": "skipped", "c": "skipped"}


@pytest.mark.parametrize(
    ("options", "threads"),
    [
        (["--nprocs", 6], 2),
        (["--nprocs", 2], 1),
        (["--nprocs", 6, "--plugin", "Linear"], 6),
        (["--nprocs", 6, "--mem", "800"], 6),  # room for one scan only
        (["--nprocs", 2, "--omp-nthreads", 4], 2),
    ],
)
def test_cores_are_shared_out(study, options, threads):
    assert study.call("--mem", "16G", *options) == 0
    assert {used for _, used, _ in study.ran()} == {threads}


def test_a_scan_that_needs_more_memory_than_there_is_is_refused(study, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert study.call() == 1
    assert "of memory, and there is 100 MiB" in read_status(study.out, "sub-a").cause
    assert not study.ran("first_step")


def test_a_refused_scan_is_forgotten_once_it_runs_under_another_name(study):
    for file in list(study.bids.glob("sub-a/dwi/*")):
        file.with_name(file.name.replace("_dwi", "_acq-x_dwi")).write_bytes(b"")
    assert study.call("--separate-all-dwis") == 1
    assert read_status(study.out, "sub-a_acq-x").state == "failed"
    for file in study.bids.glob("sub-a/dwi/*acq-x*"):
        file.unlink()
    assert (study.call(), study.call("--status")) == (0, 0)


def test_a_dry_run_lists_every_problem_and_writes_nothing(study, capfd):
    (study.bids / "sub-a/dwi/sub-a_dwi.bvec").unlink()
    (study.bids / "sub-b/dwi/sub-b_dwi.bval").write_text("0 1000")
    assert study.call("--dry-run") == 1
    printed = capfd.readouterr().out
    for words in (
        "sub-a is refused",
        "sub-b is refused",
        "of memory",
        "of disk",
        "for work files, and",
    ):
        assert words in printed
    assert "1 to correct, 0 up to date, 2 refused" in printed
    assert not study.out.exists()


def test_work_is_kept_on_request_and_the_graph_is_drawn(study):
    assert study.call("--keep-work", "--write-graph", "--participant-label", "a") == 0
    assert list(study.out.glob(".work/*/scan_wf/first_step/derivatives/*"))
    assert "first_step" in (study.out / "logs/sub-a_graph.dot").read_text()


def test_a_page_that_could_not_be_written_is_made_by_the_next_call(study, monkeypatch, capfd):
    with monkeypatch.context() as patch:
        patch.setattr("shard_nipype.reports.subject.write_subject_page", None)
        assert study.call() == 0
    assert "sub-a.html was not written" in capfd.readouterr().err
    assert pages.page_is_stale(study.out, "a", "sub-a")
    assert study.call() == 0
    assert ((study.out / "sub-a.html").read_text(), study.labels()) == ("done", "abc")


@pytest.mark.parametrize("inside", ["", "out", "sub-a/dwi", "derivatives/../code"])
def test_nothing_is_written_into_the_raw_dataset(study, tmp_path, capfd, inside):
    (tmp_path / "link").symlink_to(study.bids)
    raw, folder = snapshot(study.bids), tmp_path / "link" / inside
    assert study.call("-w", folder) == 2
    study.out = folder
    assert study.call() == 2
    assert capfd.readouterr().err.count("the input dataset") == 2
    assert snapshot(study.bids) == raw


def test_a_scans_own_result_is_not_its_input(study, capfd):
    assert study.call("--participant-label", "a") == 0
    assert study.call("--derivatives", study.out) == 2
    mask = study.out / "sub-a/dwi/sub-a_desc-brain_mask.nii.gz"
    raw = nib.load(study.bids / "sub-a/dwi/sub-a_dwi.nii.gz")
    nib.Nifti1Image(np.ones(raw.shape[:3], np.uint8), raw.affine).to_filename(mask)
    assert study.call("--participant-label", "a", "--mask", mask) == 1
    assert "would replace this input" in capfd.readouterr().out
    assert study.labels() == "a"


def test_the_derivatives_folder_inside_the_dataset_is_allowed(study):
    study.out = study.bids / "derivatives/shard"
    assert (study.call(), study.call()) == (0, 0)
    assert study.labels() == "abc"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--participant-label", "z"], "z"),
        (["--mem", "lots"], "not a size"),
        (["--nprocs", "0"], "above 0"),
        (["--sbatch-args", "--partition=long"], "Add --plugin SLURM"),
        (["--status"], "none of the selected scans"),
        (["--reports-only"], "none of the selected scans"),
        (["--use-plugin", "absent.yml"], "cannot be read"),
        (["-w", __file__], "is not a folder"),
    ],
)
def test_a_wrong_call_gets_one_message(study, capfd, options, words):
    assert study.call(*options) == 2
    assert words in capfd.readouterr().err.splitlines()[-1]
    assert not study.out.exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("plugin: [", "not YAML"),
        ("SLURM", "must hold"),
        ("plugin: SGE", "not supported"),
        ("{plugin: SLURM, plugin_args: {sbatch_arg: -p a}}", "Did you mean sbatch_args?"),
        ("{plugin: SLURM, plugin_args: {max_jobs: -1}}", "max_jobs is wrong"),
        ("{plugin: SLURM, plugin_args: {template: absent.sh}}", "template is wrong"),
    ],
)
def test_a_wrong_plugin_file(study, tmp_path, capfd, text, words):
    (tmp_path / "plugin.yml").write_text(text)
    assert study.call("--use-plugin", tmp_path / "plugin.yml") == 2
    assert words in capfd.readouterr().err


def test_a_plugin_file_written_for_fmriprep(study, tmp_path):
    arguments = {"n_procs": 6, "memory_gb": 16, "raise_insufficient": False, "maxtasksperchild": 1}
    path = tmp_path / "plugin.yml"
    path.write_text(json.dumps({"plugin": "LegacyMultiProc", "plugin_args": arguments}))
    assert study.call("--use-plugin", path) == 0
    assert {threads for _, threads, _ in study.ran()} == {2}


def test_a_superseded_result_keeps_its_files_but_no_longer_counts(study):
    options = ("--participant-label", "sub-a/")
    assert study.call(*options) == 0
    for file in list(study.bids.glob("sub-a/dwi/*")):
        file.rename(file.with_name(file.name.replace("_dwi", "_acq-x_dwi")))
    assert study.call(*options) == 0
    assert read_status(study.out, "sub-a") is None and study.result("a").exists()
    assert read_status(study.out, "sub-a_acq-x").state == "done"
    assert study.call(*options, "--status") == 0


def test_scans_without_a_record_fail_the_status_and_keep_their_page(study, capfd):
    assert study.call("--participant-label", "a", "b") == 0
    assert study.call("--status", "--participant-label", "a", "z") == 1
    capfd.readouterr()
    assert study.call("--status") == 1
    assert "sub-c  skipped  it has not been processed" in capfd.readouterr().out
    (study.out / "logs/status/sub-b_status.json").unlink()
    before = snapshot(study.out)
    assert study.call("--reports-only") == 2
    assert snapshot(study.out) == before


def test_a_job_from_other_code_of_the_same_version_is_refused(tmp_path, capsys):
    (tmp_path / "job").write_text(json.dumps({"code_version": f"{shard_nipype.__version__}+other"}))
    assert task.main(tmp_path / "job", all_cores=False) == 1
    assert f"but this is {job.code_version()}" in capsys.readouterr().out


def test_a_table_in_the_output_is_not_replaced_by_the_run_that_reads_it(study, capsys):
    shape = nib.load(study.bids / "sub-a/dwi/sub-a_dwi.nii.gz").shape
    table = study.result("a").with_name("sub-a_desc-shard_sliceweights.txt")
    table.parent.mkdir(parents=True)
    np.savetxt(table, np.ones(shape[2:]))
    assert study.call("--participant-label", "a", "--fixed-weights", table) == 1
    assert "would replace this input" in capsys.readouterr().out and not study.ran()


def test_stray_files_in_the_dataset_do_not_break_the_status(study):
    assert study.call() == 0
    for stray in ("sub-a_old/dwi/sub-a_dwi.nii.gz", "sub-d/dwi/sub-d_odd-name_dwi.nii.gz"):
        (study.bids / stray).parent.mkdir(parents=True)
        (study.bids / stray).touch()
    assert study.call("--status") == 0


def test_a_waiting_job_with_other_settings_is_withdrawn(study):
    (scan,) = plan(study.bids, {"participants": ["a"]}).scans

    def written(out_dir, **settings):
        new = job.Job(scan, load_settings(**settings), out_dir, study.control)
        new = replace(new, slurm_name=batch.slurm_name(new))
        batch.write_job(new, batch.Cluster())
        return batch.job_file(new)

    files = written(study.out), written(study.out / "other"), written(study.out, lmax=2)
    assert [file.exists() for file in files] == [False, True, True]
