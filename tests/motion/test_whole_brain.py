"""The outputs hold the whole brain, wherever the head lay in each run."""

import json

import nibabel as nib
import numpy as np
import pytest
from bids_files import beside, save
from scenes import acquire, make_run
from small_heads import corrected, still_head
from whole_scans import SHORT, correct, image, sidecar

from shard_nipype.geometry.acquisition import Acquisition, Grid
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.resampling import embed


@pytest.fixture(scope="module")
def still():
    return corrected("micro")


def two_runs(bids, first, second, lift=0.0):
    """Each with some of the slices. The second lay `lift` mm higher in the scanner."""
    head = still_head("micro")
    for number, (slices, up) in enumerate([(first, 0), (second, lift)], start=1):
        affine = head["affine"].copy()
        affine[:, 3] = affine @ [0, 0, slices.start, 1] + [0, 0, up, 0]
        path = bids / f"sub-01/dwi/sub-01_run-{number}_dwi.nii.gz"
        save(path, head["data"][:, :, slices], affine, PhaseEncodingDirection="j-")
        np.savetxt(beside(path, ".bval"), head["bvals"][None])
        np.savetxt(beside(path, ".bvec"), head["bvecs"])
    (bids / "dataset_description.json").write_text(json.dumps({"Name": "x"}))
    return bids


@pytest.mark.parametrize(
    ("first", "second", "lift", "series"),
    [(slice(0, 16), slice(0, 16), -28, "measured"), (slice(0, 11), slice(4, 16), 0, "model")],
    ids=["repositioned", "complementary"],
)
def test_runs_that_lie_apart_lose_no_brain(tmp_path, still, first, second, lift, series):
    bids = two_runs(tmp_path / "bids", first, second, lift)
    (stem,) = correct(bids, tmp_path / "out", output_series=series, method=SHORT)
    result, mask = image(stem), image(stem, "desc-brain_mask").get_fdata() > 0
    assert mask.sum() == pytest.approx(still.mask.sum(), rel=0.04)
    assert not mask[:, :, [0, -1]].any()
    assert result.shape[:2] == still.mask.shape[:2]
    assert result.get_fdata()[mask].mean() == pytest.approx(still.series[still.mask].mean(), 0.03)
    voxel = np.linalg.solve(result.affine, still.affine)
    np.testing.assert_allclose(voxel, voxel.round(), atol=1e-4)
    assert any("grid is extended" in text for text in sidecar(stem)["Assumptions"])


def test_the_grid_ends_where_the_slices_do(tmp_path):
    bids = two_runs(tmp_path / "bids", slice(0, 9), slice(2, 12))
    (stem,) = correct(bids, tmp_path / "out", method=SHORT)
    assert image(stem).shape[2] == 12


def test_a_slab_that_hardly_moves_keeps_its_grid(tmp_path):
    bids = two_runs(tmp_path / "bids", slice(3, 13), slice(3, 13), lift=3)
    (stem,) = correct(bids, tmp_path / "out", method=SHORT)
    first = nib.load(bids / "sub-01/dwi/sub-01_run-1_dwi.nii.gz")
    assert image(stem).shape[:3] == first.shape[:3]
    np.testing.assert_allclose(image(stem).affine, first.affine)


def test_a_head_that_slides_out_of_view_within_a_run_loses_no_brain():
    data = still_head()["data"][:, :, 3:].copy()
    data[:, :, :-7, 20:] = data[:, :, 7:, 20:]
    whole = corrected().mask.sum()
    result = corrected(data=data, metadata={})
    assert result.mask.shape[2] > data.shape[2]
    assert result.mask.sum() == pytest.approx(whole, rel=0.02)


@pytest.mark.parametrize("slice_axis", range(3))
def test_a_box_beyond_the_run_keeps_its_place_in_the_world(slice_axis):
    run = make_run(slice_axis=slice_axis, turn=(10, 20, 30))
    grid = Grid.of(run, (slice(-2, 4), slice(1, 11), slice(-1, 3)))
    acquisition = Acquisition(acquire(run).scan, grid)
    values = np.random.default_rng(0).uniform(1, 2, grid.shape)
    output = OutputGrid.of(acquisition)
    written = output.embed(values)
    voxels = nib.affines.apply_affine(np.linalg.inv(output.affine), grid.points(values > 0))
    np.testing.assert_allclose(written[tuple(np.rint(voxels).astype(int).T)], values.ravel())
    start = np.rint(np.linalg.solve(output.affine, run.affine)[:3, 3]).astype(int)
    within = written[tuple(map(slice, start, start + run.shape))]
    np.testing.assert_array_equal(run.to_stack_order(within), embed(values, grid, run))
    assert OutputGrid.as_acquired(acquisition).whole.shape == run.stack_shape
