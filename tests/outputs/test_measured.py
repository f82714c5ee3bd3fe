"""The series that keeps what was measured."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scenes import EXACT, acquire, at_rest, ball, make_run, random_poses, scanned, textured_ball
from test_pipeline import SHORT, correct, image, numbers, sidecar, table

import shard_nipype
from shard_nipype.geometry.acquisition import Grid
from shard_nipype.geometry.output_grid import OutputGrid
from shard_nipype.geometry.poses import exp_twist
from shard_nipype.io.config import load_settings
from shard_nipype.kernels.regrid import REACH, add_slices
from shard_nipype.kernels.unwarp import sinc_table
from shard_nipype.model.slices import Series, halved
from shard_nipype.outliers.weights import Weights
from shard_nipype.outputs.measured import MeasuredSeries
from shard_nipype.scanner.term import Scanner
from shard_nipype.simulation.dataset import Simulation, simulate_dataset

SHAPE = (20, 22, 16)


def restored(acquisition, runs, poses, coefficients, weights=None):
    series, weights = Series.of(acquisition, runs), weights or Weights.initial(acquisition)
    output = OutputGrid.of(acquisition)
    out = np.zeros((len(acquisition.directions), *output.whole.shape), np.float32)
    measured = MeasuredSeries(
        series,
        poses=poses,
        field=None,
        scanner=Scanner(np.ones(len(runs))),
        weights=weights,
        coefficients=coefficients,
        model=EXACT,
    )
    return out, measured.restore(output, ball(acquisition.grid.shape), out)


def test_the_kernel_is_a_windowed_sinc():
    rng = np.random.default_rng(0)
    slices, weights = rng.normal(size=(3, 9, 10)), rng.uniform(size=(3, 9, 10))
    maps = exp_twist(rng.normal(size=(3, 6)) * [1, 1, 1, 0.3, 0.3, 0.3])[:, :3]
    maps[:, 2, 3] -= 4
    padded = np.pad(slices, ((0, 0), (REACH, REACH), (REACH, REACH)), "edge")
    sums = np.zeros((3, 8, 9, 10), np.float32)
    add_slices(*(np.array(x, np.float32) for x in (padded, weights, maps)), sinc_table(), sums)

    def lanczos(x):
        return np.sinc(x) * np.sinc(x / REACH) * (np.abs(x) < REACH)

    expected = np.zeros((3, sums[0].size))
    voxels = np.vstack([np.indices(sums.shape[1:]).reshape(3, -1)[::-1], np.ones(sums[0].size)])
    for pixels, own, (u, v, d) in zip(padded, weights, maps @ voxels, strict=True):
        near = (np.abs(u - 4.5) <= 5) & (np.abs(v - 4) <= 4.5) & (np.abs(d) <= REACH - 0.5)
        u, v = u.clip(0, 9), v.clip(0, 8)
        along, down = (lanczos(x[:, None] + REACH - np.arange(n)) for x, n in ((u, 18), (v, 17)))
        value = np.einsum("nr,rc,nc->n", down, pixels, along)
        weight = own[np.rint(v).astype(int), np.rint(u).astype(int)]
        tent = np.maximum(1 - np.abs(d), 0)
        expected += near * np.array([lanczos(d) * value, lanczos(d) * weight, tent * weight])
    assert expected[0].std() > 0.3
    np.testing.assert_allclose(sums.reshape(3, -1), expected, atol=0.03)


@pytest.mark.parametrize("slice_axis", [0, 2])
def test_at_rest_it_is_the_input_even_beyond_the_heads_box(slice_axis):
    rng, run = np.random.default_rng(1), make_run((16, 30, 16), slice_axis=slice_axis, thickness=4)
    in_file = slice(3, 13), slice(10, 21), slice(2, 14)
    box = tuple(in_file[axis] for axis in run.stack_axes[::-1])
    acquisition = replace(acquire(run), grid=Grid.of(run, box))
    assert acquisition.stacks[0].window.shape != run.stack_shape
    data = rng.normal(size=(10, *run.stack_shape)).astype(np.float32)
    out, filled = restored(
        acquisition, [data], at_rest(acquisition), textured_ball(acquisition, rng)
    )
    np.testing.assert_allclose(out, data, atol=1e-4)
    np.testing.assert_allclose(filled, 0, atol=1e-5)


def test_motion_and_the_gradients_rotation_are_undone():
    rng, acquisition = np.random.default_rng(2), acquire(make_run(SHAPE))
    truth, poses = textured_ball(acquisition, rng), random_poses(acquisition, rng, degrees=8)
    (still,), moved = (scanned(acquisition, truth, x) for x in (at_rest(acquisition), poses))
    out, _ = restored(acquisition, moved, poses, truth)
    brain = ball(acquisition.grid.shape)
    # What is left is the fit's own shortcut in interpolation, with which `scanned` samples.
    assert (out - still)[:, brain].std() < 0.03 * (moved[0] - still)[:, brain].std()


def test_what_the_model_lacks_is_put_back_in_its_place():
    rng, acquisition = np.random.default_rng(3), acquire(make_run(SHAPE))
    truth = textured_ball(acquisition, rng)
    poses = random_poses(acquisition, rng)[acquisition.volume_of_shot]  # whole volumes move
    nothing = replace(truth, images=np.zeros_like(truth.images))
    truth.images[2:] = 0  # no anisotropy, which only a model could turn
    (still,), moved = (scanned(acquisition, truth, x) for x in (at_rest(acquisition), poses))
    out, _ = restored(acquisition, moved, poses, nothing)
    brain = ball(acquisition.grid.shape)
    assert (out - still)[:, brain].std() < 0.1 * (moved[0] - still)[:, brain].std()


def test_the_noise_stays_and_stays_independent():
    rng, acquisition = np.random.default_rng(4), acquire(make_run(SHAPE))
    truth = textured_ball(acquisition, rng)
    poses = random_poses(acquisition, rng)[acquisition.volume_of_shot]
    (still,), (moved,) = (scanned(acquisition, truth, x) for x in (at_rest(acquisition), poses))
    noisy = moved + rng.normal(size=moved.shape).astype(np.float32)
    noise = (restored(acquisition, [noisy], poses, truth)[0] - still)[:, ball(still.shape[1:])]
    assert 0.85 < noise.std() < 1.02
    assert np.abs(np.corrcoef(noise) - np.eye(len(noise))).max() < 0.12


def test_the_model_fills_in_what_was_rejected_and_says_how_much():
    rng, acquisition = np.random.default_rng(5), acquire(make_run(SHAPE))
    truth, poses = textured_ball(acquisition, rng), at_rest(acquisition)
    (still,) = scanned(acquisition, truth, poses)
    data, shots, brain = still.copy(), np.ones(len(poses)), ball(still.shape[1:])
    shot = acquisition.shots_of(3)[2]
    lost = list(acquisition.slices_of_shot[shot])
    data[3, lost], shots[shot] = 0, 0
    patches = np.full(halved(data.shape), 255, np.uint8)
    data[5, 8, 8:12, 8:12], patches[5, 8, 4:6, 4:6] = 50, 0
    weights = replace(Weights.initial(acquisition, shots), patches=[patches])
    out, filled = restored(acquisition, [data], poses, truth, weights)
    np.testing.assert_allclose(out, still, atol=1e-3)
    expected = np.zeros(10)
    expected[[3, 5]] = brain[lost].sum() / brain.sum(), 16 / brain.sum()
    np.testing.assert_allclose(filled, expected, atol=1e-5)


def test_a_run_at_another_angle_lands_on_the_first_ones_grid():
    rng = np.random.default_rng(6)
    acquisition = acquire(make_run(SHAPE), make_run(SHAPE, turn=(70, 10, 0)))
    truth, poses = textured_ball(acquisition, rng), at_rest(acquisition)
    runs = scanned(acquisition, truth, poses)
    out, _ = restored(acquisition, runs, poses, replace(truth, images=0.5 * truth.images))
    brain = ball(acquisition.grid.shape, 0.5)
    assert (runs[1] - runs[0])[:, brain].std() > 0.1
    assert (out[10:] - runs[0])[:, brain].std() < 0.02


def test_the_workflow_and_correct_write_the_same_measured_series(tmp_path):
    simulate_dataset(tmp_path, Simulation(protocol="micro"))
    options = {"denoise_method": "none", "unringing_method": "none", "method": SHORT}
    (stem,) = correct(tmp_path / "bids", tmp_path / "out", output_series="measured", **options)
    (path,) = tmp_path.glob("bids/sub-01/dwi/*.nii.gz")
    raw, name = nib.load(path), str(path).removesuffix("nii.gz")
    result = shard_nipype.correct(
        *(raw.get_fdata(), raw.affine, np.loadtxt(f"{name}bval"), np.loadtxt(f"{name}bvec")),
        metadata=json.loads(Path(f"{name}json").read_text()),
        settings=load_settings(output_series="measured", **options),
    )
    series, rows = image(stem).get_fdata(), table(stem, "confounds_timeseries")
    assert np.abs(series - result.series).max() < 2e-3 * series.max()
    filled, rejected = numbers(rows, "filled_fraction", "outlier_fraction").T
    np.testing.assert_allclose(filled, result.filled, atol=1e-3)
    assert np.corrcoef(filled, rejected)[0, 1] > 0.8
    assert sidecar(stem)["Series"] == "measured"
    first, second = np.flatnonzero(result.bvals == 0)[:2]  # which the model makes identical
    assert (series[..., first] - series[..., second])[result.mask].std() > 0.01 * series.mean()
