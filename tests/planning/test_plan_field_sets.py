"""Which runs share a field, and what else a field's plan draws on."""

import numpy as np
import pytest
from bids_files import AFFINE, SHAPE, SIDECAR, add_run, only_scan, plan, said, save

from shard_nipype.errors import InputError
from shard_nipype.scan import EstimatedField, RunsField

REVERSED = {"PhaseEncodingDirection": "j"}


def add_map(root, name="sub-01", folder="sub-01", suffix="fieldmap", **keys):
    path = root / folder / f"fmap/{name}_{suffix}.nii.gz"
    return save(path, np.ones(SHAPE), **{"Units": "Hz"} | keys)


def add_anatomy(root):
    values = np.random.default_rng(0).uniform(1, 9, (12, 14, 24))
    return save(root / "sub-01/anat/sub-01_T1w.nii.gz", values, AFFINE @ np.diag([0.5] * 3 + [1]))


@pytest.mark.parametrize("link", ["identifier", "intended"])
def test_runs_keep_their_own_maps(tmp_path, link):
    maps = []
    for run in (1, 2):
        name, by_label = f"sub-01_run-{run}", link == "identifier"
        add_run(tmp_path, name, B0FieldSource=f"b{run}" if by_label else None, ShimSetting=[run])
        keys = {"B0FieldIdentifier": f"b{run}"} if by_label else {"IntendedFor": f"{name}_dwi.nii"}
        maps.append(add_map(tmp_path, name, **keys))
    scan = only_scan(tmp_path)
    (later,) = scan.later_fields
    assert (scan.field.images, scan.field.volume) == ((maps[0],), 0)
    assert (later.runs, later.field.images, later.field.volume) == ((1,), (maps[1],), 14)
    assert set(maps) <= set(scan.files) and not scan.warnings


def test_each_pair_of_opposite_runs_gives_its_own_field(tmp_path):
    for run, label in enumerate("aabb"):
        keys = {"B0FieldIdentifier": label, "SeriesNumber": run + 1} | (REVERSED if run % 2 else {})
        add_run(tmp_path, f"sub-01_run-{run}", **keys)
    assert only_scan(tmp_path).later_fields == (RunsField((2, 3), EstimatedField()),)


def test_fields_are_pooled_only_with_a_warning(tmp_path):
    add_run(tmp_path, "sub-01_run-1", B0FieldIdentifier="a")
    add_run(tmp_path, "sub-01_run-2", B0FieldIdentifier="b", **REVERSED)
    scan = only_scan(tmp_path)
    assert scan.field == EstimatedField() and said(scan.warnings, "different B0 fields")


def test_a_map_in_another_session_is_named(tmp_path):
    add_run(tmp_path, "sub-01_ses-b")
    target = "ses-b/dwi/sub-01_ses-b_dwi.nii.gz"
    path = add_map(tmp_path, "sub-01_ses-a", "sub-01/ses-a", IntendedFor=target)
    scan = only_scan(tmp_path)
    assert scan.field is None and said(scan.warnings, path.name, "another session")


def test_a_phase_difference_in_hz_is_a_map(tmp_path):
    add_run(tmp_path)
    add_map(tmp_path, suffix="phasediff", IntendedFor="sub-01_dwi.nii", EchoTime1=0.004)
    scan = only_scan(tmp_path)
    assert scan.field.kind == "map" and said(scan.assumptions, "Units are Hz")


def test_maps_named_as_opposite_with_one_direction(tmp_path):
    add_run(tmp_path)
    for label in ("AP", "PA"):
        path = tmp_path / f"sub-01/fmap/sub-01_dir-{label}_epi.nii.gz"
        save(path, np.ones(SHAPE), IntendedFor="sub-01_dwi.nii", **SIDECAR)
    assert said(only_scan(tmp_path).warnings, "named as the opposite", "same phase encoding")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"affine": AFFINE @ np.diag([1.5, 1.5, 1, 1])}, "voxel sizes differ (2 and 3 mm"),
        ({"TotalReadoutTime": 0.08}, "readout times differ"),
        ({"PhaseEncodingDirection": "i"}, "phase encodings differ"),
    ],
)
def test_runs_that_are_distorted_differently_are_told_why(tmp_path, keys, cause):
    add_run(tmp_path, "sub-01_run-1"), add_run(tmp_path, "sub-01_run-2", **keys)
    assert said(plan(tmp_path).scans[0].warnings, "Not merged", cause)


def test_anatomy_gives_a_field_only_when_asked_and_needed(tmp_path):
    add_run(tmp_path)
    assert said(only_scan(tmp_path, field_from_anat=True).warnings, "no T1w or T2w")
    image = add_anatomy(tmp_path)
    assert only_scan(tmp_path).field is None
    assert said(only_scan(tmp_path, output_spaces="anat").warnings, "--field-from-anat")
    scan = only_scan(tmp_path, field_from_anat=True)
    assert (scan.field, scan.undistorted) == (EstimatedField(from_anatomy=True), image)
    assert scan.anatomy is None and not scan.warnings
    add_map(tmp_path, IntendedFor="sub-01_dwi.nii")
    assert only_scan(tmp_path, field_from_anat=True).field.kind == "map"
    with pytest.raises(InputError, match="fieldmaps are ignored"):
        plan(tmp_path, field_from_anat=True, ignore="fieldmaps")


def test_anatomy_needs_the_axis(tmp_path):
    add_run(tmp_path, PhaseEncodingDirection=None), add_anatomy(tmp_path)
    scan = only_scan(tmp_path, field_from_anat=True)
    assert scan.field is None and said(scan.warnings, "PhaseEncodingAxis")
