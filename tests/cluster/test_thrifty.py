"""Work images are emptied after their last use, and a stopped run still resumes."""

import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from nipype import Node, Workflow
from nipype.interfaces.base import File, TraitedSpec, traits

from shard_nipype.cluster.thrifty import ThriftyPlugin
from shard_nipype.interfaces.base import StepInputSpec, StepInterface
from shard_nipype.outputs.publish import Fingerprint
from shard_nipype.parallel import thread_map

STEPS = ["first", "handing_on", "second", "third", "last"]


class AddInputs(StepInputSpec):
    in_file = File(exists=True)
    other_file = File(exists=True)
    control = traits.Str()


class AddOutputs(TraitedSpec):
    out_file = File(exists=True)


class Add(StepInterface):
    """One more than the sum of its inputs. It stops if the file `stop` has its name."""

    input_spec, output_spec = AddInputs, AddOutputs

    def run_step(self, folder):
        control = Path(self.inputs.control)
        with (control / "ran").open("a") as ran:
            print(folder.name, file=ran)
        if (control / "stop").read_text() == folder.name:
            raise KeyboardInterrupt
        if folder.name == "handing_on":
            return {"out_file": self.inputs.in_file}
        paths = filter(None, map(self.optional, ["in_file", "other_file"]))
        np.save(folder / "sum.npy", 1 + sum(map(np.load, paths)))
        return {"out_file": folder / "sum.npy"}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives the steps that ran, and the sums that the work folder still holds."""
    monkeypatch.chdir(tmp_path)
    np.save(tmp_path / "input.npy", 10)

    def run(stop="", fingerprint=Fingerprint("a", (1.0,)), keep=False):  # noqa: B008
        (tmp_path / "stop").write_text(stop)
        (tmp_path / "ran").write_text("")
        nodes = [Node(Add(control=str(tmp_path)), name=name) for name in STEPS]
        first, handing_on, second, third, last = nodes
        first.inputs.in_file = tmp_path / "input.npy"
        workflow = Workflow("sums", base_dir=str(tmp_path / "work"))
        workflow.config["execution"].update(
            stop_on_first_crash="true",
            remove_unnecessary_outputs="false",
            crashdump_dir=str(tmp_path / "crashes"),
        )
        for source, target in [(first, handing_on), (handing_on, second), (second, third)]:
            workflow.connect(source, "out_file", target, "in_file")
        workflow.connect(third, "out_file", last, "in_file")
        workflow.connect(handing_on, "out_file", last, "other_file")
        plugin = ThriftyPlugin(tmp_path / "work", fingerprint, lambda *_: None, keep=keep)
        if stop:
            with pytest.raises((KeyboardInterrupt, RuntimeError)):
                workflow.run(plugin)
        else:
            workflow.run(plugin)
        files = (path for path in tmp_path.glob("work/sums/*/sum.npy") if path.stat().st_size)
        assert np.load(tmp_path / "input.npy") == 10
        return (tmp_path / "ran").read_text().split(), {x.parent.name: np.load(x) for x in files}

    return run


def test_a_file_is_emptied_once_no_step_needs_it_even_at_second_hand(run):
    assert run() == (STEPS, {"first": 11, "third": 13, "last": 25})


class Meet(Add):
    """It goes on only once another step is as far."""

    barrier = threading.Barrier(2, timeout=60)

    def run_step(self, folder):
        self.barrier.wait()
        return super().run_step(folder)


def test_independent_steps_run_side_by_side_and_one_outlasts_the_others_failure(tmp_path):
    def run(stop):
        (tmp_path / "stop").write_text(stop)
        (tmp_path / "ran").write_text("")
        left, right = (Node((Meet if stop else Add)(control=str(tmp_path)), name=x) for x in "ab")
        last = Node(Add(control=str(tmp_path)), name="last")
        workflow = Workflow("sums", base_dir=str(tmp_path / "work"))
        workflow.connect(left, "out_file", last, "in_file")
        workflow.connect(right, "out_file", last, "other_file")
        job = tmp_path / "work", Fingerprint("a", ()), lambda *_: None
        workflow.run(ThriftyPlugin(*job, keep=False, threads=2))

    with pytest.raises(KeyboardInterrupt):
        run(stop="a")
    assert sorted((tmp_path / "ran").read_text().split()) == ["a", "b"]
    run(stop="")
    assert (tmp_path / "ran").read_text().split() == ["a", "last"]
    assert np.load(tmp_path / "work/sums/last/sum.npy") == 3


class Endless(Add):
    def run_step(self, folder):
        time.sleep(0.2)  # until the main thread waits
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        thread_map(time.sleep, [0.01] * 6000, 1)
        return super().run_step(folder)


def test_a_signal_stops_the_step_that_is_running(tmp_path):
    (tmp_path / "stop").write_text("")
    workflow = Workflow("sums", base_dir=str(tmp_path / "work"))
    workflow.add_nodes([Node(Endless(control=str(tmp_path)), name="endless")])
    job = tmp_path / "work", Fingerprint("a", ()), lambda *_: None
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        workflow.run(ThriftyPlugin(*job, keep=False))
    signal.signal(signal.SIGINT, earlier)
    for thread in threading.enumerate():
        if thread.name.startswith("step"):
            thread.join()
    assert not (tmp_path / "ran").exists()
    assert thread_map(abs, [-1], 1) == [1]


def test_kept_files_all_stay(run):
    assert run(keep=True)[1] == {"first": 11, "second": 12, "third": 13, "last": 25}


@pytest.mark.parametrize("stop", STEPS)
@pytest.mark.parametrize("keep", [False, True])
def test_a_stopped_run_resumes_at_its_step(run, stop, keep):
    run(stop)
    ran, sums = run(fingerprint=Fingerprint("a", (1.0 + 1e-15,)), keep=keep)
    assert (ran, sums["last"]) == (STEPS[STEPS.index(stop) :], 25)


@pytest.mark.parametrize("lost", ["first/sum.npy", "third/sum.npy", None])
def test_a_run_starts_again_if_a_file_was_purged_or_the_job_changed(run, tmp_path, lost):
    run("last")
    if lost:
        (tmp_path / "work/sums" / lost).unlink()
    ran, sums = run(fingerprint=Fingerprint("a", (1.0 if lost else 2.0,)))
    assert (ran, sums["last"]) == (STEPS, 25)
