"""Several datasets, and several scans of one session, in one output folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from bids_files import BVALUES, SHAPE, add_run, beside, save
from cohorts import snapshot

from shard_nipype.cli import selection
from shard_nipype.cli.bids import main
from shard_nipype.cli.tools import main as shard
from shard_nipype.cluster import engine
from shard_nipype.outputs.status import Status, read_status, write_status
from shard_nipype.planning.plan import Plan, Refusal


def write_stand_ins(job):
    """Files with the names that a correction gives them."""
    scan, anatomy = job.scan, job.scan.anatomy
    files = {f"dwi/{scan.name}_desc-preproc_dwi.nii.gz": str(scan.runs[0].image)}
    sources = {"Sources": [scan.runs[0].image.name]}
    files[f"dwi/{scan.name}_desc-preproc_dwi.json"] = json.dumps(sources)
    if anatomy:
        stem = f"dwi/{scan.name}_space-{anatomy.space}_desc-preproc_dwi"
        files |= {f"{stem}.nii.gz": "", f"{stem}.json": json.dumps({"Sources": [anatomy.source]})}
    if anatomy and anatomy.written:
        files[f"anat/sub-{scan.subject}_desc-preproc_{anatomy.space}.nii.gz"] = anatomy.source
    for file, text in files.items():
        (job.work_folder / file).parent.mkdir(parents=True, exist_ok=True)
        (job.work_folder / file).write_text(text)
    folders = {Path(file).parent for file in files}
    return {scan.folder.parent / folder: job.work_folder / folder for folder in folders}


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "run_workflow", write_stand_ins)
    monkeypatch.setattr("shard_nipype.reports.subject.write_subject_page", lambda *_: None)
    return tmp_path / "out"


def dataset(root, seed, *names):
    for name in names or ["sub-01"]:
        rng = np.random.default_rng([seed, *name.encode()])
        save(add_run(root, name), rng.uniform(1, 100, (*SHAPE, len(BVALUES))))
    (root / "dataset_description.json").write_text(json.dumps({"Name": f"study {seed}"}))
    return root


def call(root, out, *options):
    return main([str(root), str(out), "participant", "--nprocs", "1", *map(str, options)])


def links(out):
    return json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]


def as_released(out):
    for path in out.glob("logs/manifests/*"):
        record = json.loads(path.read_text())
        path.write_text(json.dumps({key: record[key] for key in record.keys() - {"origin"}}))


@pytest.mark.parametrize("released", [False, True])
def test_a_second_dataset_replaces_nothing(tmp_path, out, capfd, released):
    first = dataset(tmp_path / "a", 1, "sub-01", "sub-02", "sub-03")
    second = dataset(tmp_path / "b", 2, "sub-01", "sub-02", "sub-03_acq-x", "sub-04")
    (second / "sub-02/dwi/sub-02_dwi.bvec").unlink()  # so that planning refuses it too
    assert call(first, out) == 0
    if released:
        as_released(out)
    before = snapshot(out / "sub-01") | snapshot(out / "logs/status")
    assert call(second, out) == 1
    assert f"came from {first}/sub-01/dwi" in capfd.readouterr().err
    assert before.items() <= snapshot(out).items()
    assert read_status(out, "sub-04").state == "done"
    assert links(out) == {"raw": first.as_uri(), "raw2": second.as_uri()}
    shutil.rmtree(out / "sub-01/dwi")
    assert call(second, out, "--participant-label", "01") == 0


def test_datasets_that_are_mounted_at_one_path_are_told_apart(tmp_path, out):
    assert call(dataset(tmp_path / "data", 1), out) == 0
    assert call(dataset(tmp_path / "data", 2), out) == 1


@pytest.mark.parametrize("released", [False, True])
def test_a_dataset_that_was_moved_or_mended_runs(tmp_path, out, released):
    assert call(dataset(tmp_path / "a", 1), out) == 0
    if released:
        as_released(out)
    moved = shutil.copytree(tmp_path / "a", tmp_path / "é b", copy_function=shutil.copyfile)
    shutil.rmtree(tmp_path / "a")
    assert call(moved, out) == 0
    assert links(out) == {"raw": moved.as_uri()}
    save(moved / "sub-01/dwi/sub-01_dwi.nii.gz", np.random.default_rng(3).random((*SHAPE, 14)))
    assert call(moved, out) == 0


def test_plain_files_of_one_name_from_two_folders(tmp_path, out):
    def correct(root):
        image = root / "sub-01/dwi/sub-01_dwi.nii.gz"
        files = image, beside(image, ".bval"), beside(image, ".bvec"), out
        return shard(["correct", *map(str, files)])

    assert correct(dataset(tmp_path / "a", 1)) == 0
    before = snapshot(out)
    assert correct(dataset(tmp_path / "b", 2)) == 2
    assert snapshot(out) == before
    assert correct((tmp_path / "a").rename(tmp_path / "c")) == 0


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_the_anat_files_stay_while_any_scan_uses_them(tmp_path, out, capfd, order):
    root = dataset(tmp_path / "raw", 1, "sub-01_acq-a", "sub-01_acq-b")
    for name in ("T1w", "T2w"):
        t2w = save(root / f"sub-01/anat/sub-01_{name}.nii.gz", np.ones((8, 8, 8)))

    def again(*options, acq="*"):
        (tmp_path / "filter.json").write_text(json.dumps({"dwi": {"acquisition": acq}}))
        selected = "--separate-all-dwis", "--bids-filter-file", tmp_path / "filter.json"
        return call(root, out, *selected, *options), [x.name[-10:-7] for x in out.glob("*/anat/*")]

    assert again("--output-spaces", "anat") == (0, ["T1w"])
    other = "--output-spaces", "anat", "--anat", t2w
    assert again(*other, acq=order[0]) == (1, ["T1w"])
    assert f"sub-01_acq-{order[1]} has from sub-01_T1w" in capfd.readouterr().err
    assert again(*other) == (0, ["T2w"])
    assert again(acq=order[0]) == (0, ["T2w"])
    assert again(acq=order[1]) == (0, [])


def test_the_records_are_listed_once_however_large_the_cohort(tmp_path, monkeypatch):
    scans = [Refusal(f"sub-{n}", str(n), None, ()) for n in range(30)]
    for scan in scans:
        write_status(tmp_path, Status(scan.name, scan.subject, None, "done"))
    listings, glob = [], Path.glob
    monkeypatch.setattr(Path, "glob", lambda path, text: listings.append(path) or glob(path, text))
    selection.forget_superseded(tmp_path, Plan((), tuple(scans), ()), tmp_path)
    assert listings == [tmp_path / "logs/status"]
