"""Results and records are written wholly or not at all."""

import errno
import itertools
import json
import os
from pathlib import Path

import pytest

from shard_nipype.errors import InputError
from shard_nipype.outputs import output_folder
from shard_nipype.outputs.publish import atomic_write, is_published, publish
from shard_nipype.outputs.status import Status, read_statuses, status_path, write_status
from shard_nipype.provenance import Fingerprint

SERIES = "sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz"
OLD = {SERIES: "old", "sub-01/dwi/sub-01_stale.txt": "old", "sub-01/figures/sub-01_a.jpg": "old"}
NEW = {SERIES: "new", "sub-01/dwi/sub-01_fresh.txt": "new", "sub-01/figures/sub-01_a.jpg": "new"}


def publish_files(root, files, fingerprint, name="sub-01"):
    work = root / "work" / fingerprint
    for file, text in files.items():
        (work / file).parent.mkdir(parents=True, exist_ok=True)
        (work / file).write_text(text)
    folders = {Path(file).parent: (work / file).parent for file in files}
    publish(root / "out", name, Fingerprint(fingerprint), folders)


@pytest.mark.parametrize("link", [False, True])
@pytest.mark.parametrize("same_disk", [False, True])
def test_only_work_files_that_will_go_are_linked(tmp_path, monkeypatch, link, same_disk):
    source = tmp_path / "work" / Path(SERIES).name
    source.parent.mkdir()
    source.write_text("new")
    if not same_disk:
        at_call(monkeypatch, "link", 0, disk_full)
    publish(
        tmp_path / "out",
        "sub-01",
        Fingerprint("a"),
        {Path(SERIES).parent: source.parent},
        link=link,
    )
    assert visible(tmp_path) == {SERIES: "new"}
    assert source.samefile(tmp_path / "out" / SERIES) == (link and same_disk)


def visible(root):
    files = (path for path in (root / "out").glob("sub-*/**/*") if path.is_file())
    return {str(path.relative_to(root / "out")): path.read_text() for path in files}


def at_call(monkeypatch, function, number, act):
    """Do `act` in place of the `number`th call of `os.<function>`."""
    real, calls = getattr(os, function), itertools.count()
    monkeypatch.setattr(os, function, lambda *a: act() if next(calls) == number else real(*a))


def disk_full():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_new_result_replaces_its_own_files_only(tmp_path):
    other = {"sub-01/dwi/sub-01_acq-b_desc-preproc_dwi.nii.gz": "other"}
    publish_files(tmp_path, other, "other", name="sub-01_acq-b")
    publish_files(tmp_path, OLD, "old")
    (tmp_path / "out/sub-01/dwi/sub-01_desc-tensor_fa.txt").write_text("mine")
    publish_files(tmp_path, NEW | {"sub-01/dwi/result_node.pklz": "Nipype's"}, "new")
    assert visible(tmp_path) == NEW | other | {"sub-01/dwi/sub-01_desc-tensor_fa.txt": "mine"}
    assert is_published(tmp_path / "out", "sub-01", Fingerprint("new"))
    assert not is_published(tmp_path / "out", "sub-01", Fingerprint("old"))


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_text("n")])
def test_a_damaged_result_is_not_published(tmp_path, damage):
    publish_files(tmp_path, NEW, "new")
    damage(tmp_path / "out/sub-01/figures/sub-01_a.jpg")
    assert not is_published(tmp_path / "out", "sub-01", Fingerprint("new"))


@pytest.mark.parametrize("function", ["fsync", "replace"])
def test_a_full_disk_at_any_point_leaves_the_earlier_result(tmp_path, monkeypatch, function):
    publish_files(tmp_path, OLD, "old")
    for number in itertools.count():
        with monkeypatch.context() as patch:
            at_call(patch, function, number, disk_full)
            try:
                publish_files(tmp_path, NEW, "new")
                break
            except OSError:
                assert visible(tmp_path) == OLD
                assert is_published(tmp_path / "out", "sub-01", Fingerprint("old"))
                assert sorted(os.listdir(tmp_path / "out")) == ["logs", "sub-01"]
    assert number >= len(NEW)
    assert visible(tmp_path) == NEW


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_point_leaves_nothing_that_only_looks_finished(tmp_path, monkeypatch):
    for number in itertools.count():
        root = tmp_path / str(number)
        publish_files(root, OLD, "old")
        if not (child := os.fork()):
            try:
                at_call(monkeypatch, "replace", number, lambda: os._exit(9))
                publish_files(root, NEW, "new")
            finally:
                os._exit(0)
        if os.waitpid(child, 0)[1] == 0:
            break
        left = visible(root)
        assert len(set(left.values())) <= 1, "old and new files are mixed"
        assert SERIES not in left or left in (OLD, NEW)
        assert not is_published(root / "out", "sub-01", Fingerprint("new"))
        assert not is_published(root / "out", "sub-01", Fingerprint("old")) or left == OLD
        publish_files(root, NEW, "new")
        assert visible(root) == NEW
    assert number >= len(OLD) + len(NEW)


def test_a_failed_write_keeps_the_earlier_file(tmp_path, monkeypatch):
    atomic_write(tmp_path / "file", "é")
    at_call(monkeypatch, "fsync", 0, disk_full)
    with pytest.raises(OSError, match="No space"):
        atomic_write(tmp_path / "file", b"later")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"file": "é".encode()}


def test_a_damaged_manifest_removes_nothing_elsewhere(tmp_path):
    publish_files(tmp_path, OLD, "old")
    (tmp_path / "precious").write_text("")
    (manifest,) = tmp_path.glob("out/logs/manifests/*")
    manifest.write_text(json.dumps({"fingerprint": "", "sizes": {"sub-01/../../precious": 0}}))
    publish_files(tmp_path, NEW, "new")
    assert (tmp_path / "precious").exists()


def test_statuses_are_read_back_by_subject(tmp_path):
    first = Status("sub-1_ses-a", "1", "a", "failed", "line\nlíne", warnings=("w",))
    second = Status("sub-10", "10", None, "done")
    write_status(tmp_path, second)
    write_status(tmp_path, first)
    assert set(read_statuses(tmp_path)) == {first, second}
    assert read_statuses(tmp_path, {"1"}) == [first]


@pytest.mark.parametrize("text", ["", "[]", "3", '{"format_version": 2, "state": "done"}'])
def test_an_unreadable_status_is_left_out_with_a_warning(tmp_path, caplog, text):
    atomic_write(status_path(tmp_path, "sub-1"), text)
    assert read_statuses(tmp_path) == []
    assert "sub-1_status.json is ignored" in caplog.text


def test_the_users_additions_to_the_top_level_files_stay(tmp_path):
    output_folder.describe_dataset(tmp_path, None)
    path = tmp_path / "dataset_description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"Authors": ["A"]}))
    (tmp_path / ".bidsignore").write_text("notes.txt")
    output_folder.describe_dataset(tmp_path, None)
    assert json.loads(path.read_text())["Authors"] == ["A"]
    assert {"notes.txt", "*.html"} <= set((tmp_path / ".bidsignore").read_text().split())


def test_another_programs_dataset_is_not_written_into(tmp_path):
    (tmp_path / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "qsiprep"}]}')
    with pytest.raises(InputError, match="did not make"):
        output_folder.check_ours(tmp_path)
