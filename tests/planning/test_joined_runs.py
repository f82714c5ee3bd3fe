"""Runs that a user joined in one file, as mrcat and fslmerge do."""

import json
from dataclasses import replace
from unittest.mock import Mock

import nibabel as nib
import numpy as np
import pytest
from whole_scans import simulate

from shard_nipype.cli import tools
from shard_nipype.io import images
from shard_nipype.io.plan import plan_dataset
from shard_nipype.model.slices import in_memory
from shard_nipype.pipeline.field_warnings import borrowed
from shard_nipype.pipeline.loading import load
from shard_nipype.planning.merging import with_runs_told_apart
from shard_nipype.scan import RunsField
from shard_nipype.settings import Settings


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    case = simulate(tmp_path_factory.mktemp("case"), distortion="runs", fieldmap=False)
    (found,) = plan_dataset(case / "bids", None).scans
    return found


def test_a_field_stays_with_the_parts_of_its_runs(scan):
    first, second = scan.runs
    half = len(first.volumes) // 2
    joined = replace(first, encodings=first.encodings[:half] + second.encodings[half:])
    scan = replace(scan, runs=(joined, second), later_fields=(RunsField((1,), None),))
    apart = with_runs_told_apart(scan)
    assert [len(set(run.encodings)) for run in apart.runs] == [1, 1, 1]
    assert apart.later_fields[0].runs == (2,)
    assert apart.images == [first.image, second.image]
    assert borrowed(apart, (0, 1)).startswith(f"{first.image.name}: ")


def test_a_file_of_several_runs_is_unpacked_once(scan, monkeypatch):
    first, second = scan.runs
    parts = first.with_volumes(range(4)), first.with_volumes(range(4, len(first.volumes)))
    scan, opened = replace(scan, runs=(*parts, second)), Mock(wraps=images.opened)
    expected = list(map(images.read_series, scan.runs))
    monkeypatch.setattr(images, "opened", opened)
    np.testing.assert_equal(
        load(scan, scan.images, Settings(), in_memory, threads=1)["runs"], expected
    )
    assert [call.args[0] for call in opened.call_args_list] == scan.images


def test_a_joined_pair_gives_the_result_of_its_two_files(scan, tmp_path):
    stems = [str(image).removesuffix(".nii.gz") for image in scan.images]
    nib.save(nib.concat_images(scan.images, axis=3), tmp_path / "dwi.nii")
    for end in ("bval", "bvec"):
        table = np.hstack([np.loadtxt(f"{stem}.{end}") for stem in stems])
        np.savetxt(tmp_path / f"dwi.{end}", table)
    sidecar = json.loads(scan.images[0].with_suffix("").with_suffix(".json").read_text())
    encodings = [each for run in scan.runs for each in run.encodings]
    sidecar["pe_scheme"] = [[*np.eye(3)[x.axis] * x.sign, x.readout] for x in encodings]
    (tmp_path / "dwi.json").write_text(json.dumps(sidecar))

    short = tmp_path / "short.toml"
    short.write_text('[method]\nepochs = [{level = "volume", lmax = 0}, {lmax = 2}]')

    def corrected(name, *files):
        words = ["correct", *files, tmp_path / name, "--nthreads=1", "--config-file", short]
        assert tools.main(list(map(str, words))) == 0
        (series,) = (tmp_path / name).glob("*/dwi/*desc-preproc_dwi.nii.gz")
        described = json.loads(series.with_suffix("").with_suffix(".json").read_text())
        return nib.load(series).get_fdata(), described["Sources"]

    joined, sources = corrected("joined", tmp_path / "dwi.nii")
    expected, _ = corrected("apart", *scan.images)
    assert sources == ["dwi.nii"]
    assert np.linalg.norm(joined - expected) < 1e-3 * np.linalg.norm(expected)
