"""Which anatomical image a scan gets, and with which voxels."""

import nibabel as nib
import numpy as np
import pytest
from bids_files import AFFINE, BVALUES, add_run, only_scan, plan, problems, said, save

from shard_nipype.cluster.resources import estimate
from shard_nipype.errors import InputError
from shard_nipype.io.config import load_settings

HEAD = np.random.default_rng(0).uniform(1, 100, (8, 8, 8))


def add_anat(root, name, data=HEAD):
    folders = [word for word in name.split("_") if word[:4] in ("sub-", "ses-")]
    return save(root.joinpath(*folders, "anat", f"{name}.nii.gz"), data)


def test_the_order_in_which_images_are_preferred(tmp_path):
    raw, derived = tmp_path / "raw", tmp_path / "derived"
    add_run(raw, "sub-01_ses-b")
    add_anat(derived, "sub-01_space-MNI152NLin6Asym_desc-preproc_T1w")
    images = [
        add_anat(derived, "sub-01_desc-preproc_T1w"),
        *(
            add_anat(raw, f"sub-01_{name}")
            for name in ("ses-b_T1w", "ses-b_T2w", "T1w", "ses-c_T1w", "ses-d_T1w", "ses-a_T2w")
        ),
    ]
    mask = add_anat(derived, "sub-01_desc-brain_mask")
    for image in images:
        scan = only_scan(raw, {"derivatives": [derived]}, output_spaces="anat")
        assert (scan.anatomy.image, scan.anatomy.space) == (image, image.name[-10:-7])
        assert scan.anatomy.mask == (mask if image is images[0] else None)
        assert image in scan.files
        assert said(scan.assumptions, "another session") == (image in images[-3:])
        image.unlink()
    scan = only_scan(raw, output_spaces="anat")
    assert scan.anatomy is None
    assert said(scan.warnings, "No T1w or T2w", "--anat")


def test_without_the_option_no_image_is_looked_for(tmp_path):
    add_run(tmp_path)
    add_anat(tmp_path, "sub-01_T1w")
    scan = only_scan(tmp_path)
    assert scan.anatomy is None
    assert not said(scan.warnings, "T1w")


def test_a_useless_image_gives_way_unless_it_was_named(tmp_path):
    add_run(tmp_path)
    blank, t2w = add_anat(tmp_path, "sub-01_T1w", 0 * HEAD), add_anat(tmp_path, "sub-01_T2w")
    scan = only_scan(tmp_path, output_spaces="anat")
    assert scan.anatomy.image == t2w
    assert said(scan.warnings, blank.name, "blank")
    assert "blank" in problems(tmp_path, output_spaces="anat", anat=blank)


def test_any_file_can_be_named_but_not_for_two_subjects(tmp_path):
    add_run(tmp_path / "raw")
    image = save(tmp_path / "01.nii", HEAD)
    scan = only_scan(tmp_path / "raw", output_spaces="anat", anat=tmp_path / "{subject}.nii")
    assert scan.anatomy.image == image
    assert said(scan.assumptions, "called T1w")
    add_run(tmp_path / "raw", "sub-02")
    with pytest.raises(InputError, match="of both sub-01 and sub-02"):
        plan(tmp_path / "raw", output_spaces="anat", anat=image)
    with pytest.raises(InputError, match="output_spaces"):
        load_settings(anat=image)


def test_scans_of_a_session_share_their_finest_spacing_and_one_writes_the_image(tmp_path):
    sagittal = AFFINE[:, [1, 2, 0, 3]] * [1.5, 1.5, 2, 1]  # 4 mm from left to right
    add_run(tmp_path, "sub-01_acq-a", affine=AFFINE * [1, 1, 2.5, 1])
    add_run(tmp_path, "sub-01_acq-b", affine=sagittal)
    add_anat(tmp_path, "sub-01_T1w")
    options = {"output_spaces": "anat", "separate_all_dwis": True}
    scans = plan(tmp_path, **options).scans
    assert [scan.anatomy.spacing for scan in scans] == [(2, 2, 3)] * 2
    assert [scan.anatomy.written for scan in scans] == [False, True]
    assert said(scans[0].warnings, "not corrected for susceptibility", "8 mm")
    scans = plan(tmp_path, output_resolution=1.25, **options).scans
    assert [scan.anatomy.spacing for scan in scans] == [(1.25,) * 3] * 2


def test_voxels_that_would_only_fill_the_memory_are_refused(tmp_path):
    add_run(tmp_path)
    assert "0.5 mm or more" in problems(tmp_path, output_resolution=0.1)


def add_sized(root, name, voxel, extent=(24, 24, 24)):
    voxel = np.broadcast_to(voxel, 3)
    data = np.ones(np.rint(np.divide(extent, voxel)).astype(int))
    return save(add_anat(root, name), data, np.diag([*voxel, 1]))


def chosen(root, **settings):
    return only_scan(root, output_spaces="anat", **settings).anatomy.image.name[7:-7]


@pytest.mark.parametrize(
    ("best", "others"),
    [
        ("run-1_T2w", {"acq-mrsLocAx_T2w": (0.5, 0.5, 2), "acq-mrsLocCor_T2w": (0.5, 2, 0.5)}),
        ("rec-SVR_T2w", {"rec-phase_T2w": 0.8, "rec-mcsrphase_T2w": 0.5, "run-7_T2w": 1.2}),
        ("rec-SVR_T2w", {"rec-SVR_T1w": 0.8, "part-phase_T2w": 0.5}),
        ("T2w", {"acq-localiser_T1w": (1, 1, 3)}),
        ("run-2_T1w", {"run-1_T1w": 1, "T2w": 0.6}),
    ],
)
def test_the_finest_magnitude_image_is_taken(tmp_path, best, others):
    add_run(tmp_path)
    for name, voxel in (others | {best: 0.8}).items():
        add_sized(tmp_path, f"sub-01_{name}", voxel)
    assert chosen(tmp_path) == best


def test_a_slab_serves_only_if_no_session_has_the_whole_brain(tmp_path):
    add_run(tmp_path, "sub-01_ses-a")
    add_sized(tmp_path, "sub-01_ses-a_acq-hippocampus_T1w", 0.5, (24, 24, 5))
    assert chosen(tmp_path) == "ses-a_acq-hippocampus_T1w"
    add_sized(tmp_path, "sub-01_ses-b_T2w", 1.5)
    assert chosen(tmp_path) == "ses-b_T2w"


@pytest.mark.parametrize(("radii", "contrast"), [((45, 55, 40), "T2w"), ((65, 82, 58), "T1w")])
def test_a_newborn_gets_its_t2w(tmp_path, radii, contrast):
    shape, affine = (32, 32, 12), np.diag([-6.0, 6, 11, 1])
    run = add_run(tmp_path, shape=shape, affine=affine, SliceThickness=11)
    points = (np.indices(shape).T - np.divide(shape, 2)) * [6, 6, 11] / radii
    brain = (np.linalg.norm(points, axis=-1) < 1).T[..., None]
    noise = np.random.default_rng(0).uniform(1, 9, (*shape, len(BVALUES)))
    save(run, brain * np.where(BVALUES, 100, 300) + noise, affine)
    for name in ("T1w", "T2w"):
        add_sized(tmp_path, f"sub-01_{name}", 10, (200, 200, 200))
    assert chosen(tmp_path) == contrast


@pytest.mark.parametrize("table", ["sessions", "scans"])
def test_the_nearest_session_is_that_by_time(tmp_path, table):
    times = {
        "2YearFollowUpYArm1": "2019-03-01T10:00:00",
        "4YearFollowUpYArm1": "2021-06-01T10:00:00.5Z",
        "baselineYear1Arm1": "2017-02-01",
        "zz": "n/a",
    }
    first, second, baseline, undated = times
    add_run(tmp_path, f"sub-01_ses-{baseline}")
    for name in (f"{first}_T2w", f"{second}_T1w", f"{undated}_T1w"):
        add_anat(tmp_path, f"sub-01_ses-{name}")
    assert chosen(tmp_path) == f"ses-{second}_T1w"
    rows = "".join(f"ses-{label}\t{time}\n" for label, time in times.items())
    if table == "sessions":
        (tmp_path / "sub-01/sub-01_sessions.tsv").write_text(f"session_id\tacq_time\n{rows}")
    for label, time in times.items() if table == "scans" else ():
        path = tmp_path / f"sub-01/ses-{label}/sub-01_ses-{label}_scans.tsv"
        path.write_text(f"filename\tacq_time\nanat/x.nii\t{time}\n")
    assert chosen(tmp_path) == f"ses-{first}_T2w"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("Session_ID\tACQ_TIME\tx\nses-a\t2019-03-01\nses-b\t2021-06-01\t1\nc\t2018-02-01", ""),
        ("session_id,acq_time\nses-a,2019-03-01\nses-c,2018-02-01", "has no column session_id"),
        ("session_id\tacq_time\nses-a\t01/03/2019\nses-c\t01/02/2018", "acq_time '01/03/2019'"),
    ],
)
def test_a_table_of_sessions_is_read_or_else_named(tmp_path, text, fault):
    add_run(tmp_path, "sub-01_ses-c")
    for label in "ab":
        add_anat(tmp_path, f"sub-01_ses-{label}_T1w")
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text(text)
    scan = only_scan(tmp_path, output_spaces="anat")
    assert scan.anatomy.image.name.startswith("sub-01_ses-b" if fault else "sub-01_ses-a")
    assert said(scan.assumptions, "sub-01_sessions.tsv is not used", fault) == bool(fault)
    add_anat(tmp_path, "sub-01_ses-c_T1w")
    assert not said(only_scan(tmp_path, output_spaces="anat").assumptions, "sessions.tsv")


@pytest.mark.parametrize("factor", [0.001, 0.1, 10, 1000])
def test_voxel_sizes_in_a_wrong_unit_are_refused(tmp_path, factor):
    add_run(tmp_path)
    image = save(add_anat(tmp_path, "sub-01_T1w"), HEAD, np.diag([3 * factor] * 3 + [1]))
    assert said([problems(tmp_path, output_spaces="anat")], image.name, "wrong unit")
    add_anat(tmp_path, "sub-01_T2w")
    assert chosen(tmp_path) == "T2w"


def test_a_large_image_is_taken_and_counts_in_the_memory(tmp_path):
    add_run(tmp_path)
    path = add_anat(tmp_path, "sub-01_T1w")
    small = estimate(only_scan(tmp_path, output_spaces="anat")).memory
    nib.save(nib.Nifti1Image(np.ones((160, 460, 512), "u1"), np.diag([1, 0.5, 0.5, 1])), path)
    scan = only_scan(tmp_path, output_spaces="anat")
    assert scan.anatomy.image == path
    assert estimate(scan).memory > small + 3 * 4 * 160 * 460 * 512  # it is copied while it is read
