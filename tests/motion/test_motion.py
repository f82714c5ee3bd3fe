"""Registration and the temporal filters."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scenes import acquire, known, make_run, random_poses, scanned, series_of, textured_ball

from shard_nipype import correct
from shard_nipype.geometry.poses import exp_twist, log_pose
from shard_nipype.io.config import load_settings
from shard_nipype.method import DEFAULT, PAPER, Epoch
from shard_nipype.model.qspace import Coefficients
from shard_nipype.motion.filtering import filter_motion
from shard_nipype.motion.median_filter import filter_trace
from shard_nipype.motion.registration import Measurements, register
from shard_nipype.motion.smoother import Effects, Observations, smooth_poses
from shard_nipype.quality.metrics import framewise_displacement, head_motion
from shard_nipype.scanner.term import Scanner


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.mark.parametrize("level", ["volume", "shot"])
def test_known_poses_and_intensity_scales_are_recovered(rng, level):
    acquisition = acquire(make_run((24, 24, 16), ((0, 2), (1000, 6))))
    truth, poses = textured_ball(acquisition, rng), random_poses(acquisition, rng, 0.6, 2)
    if level == "volume":
        poses = poses[acquisition.volume_of_shot]
    (data,) = scanned(acquisition, truth, poses)
    data[3, list(acquisition.slices_of_shot[26])] *= 0.4
    moved, epoch = None, Epoch(level=level, fwhm=1, lm_iterations=10)
    for _ in range(2):  # the contrast is reoriented between registrations
        found = register(
            series_of(acquisition, [data]), *known(acquisition, moved), truth, epoch, DEFAULT
        )
        moved = found.poses[found.unit_of_shot]
    error = log_pose(moved @ np.linalg.inv(poses)) * acquisition.pivot.to_mm
    assert np.sqrt(np.mean(error**2)) < 0.04
    assert found.scales[26] == pytest.approx(0.4, abs=0.01)


def test_large_slices_are_registered_well_from_every_third_pixel(rng):
    acquisition = acquire(make_run((76, 74, 16), ((0, 2), (1000, 6))))
    truth, poses = textured_ball(acquisition, rng), random_poses(acquisition, rng, 0.6, 0.5)
    (data,) = scanned(acquisition, truth, poses)
    epoch = Epoch(fwhm=3, lm_iterations=10)
    found = register(
        series_of(acquisition, [data]), *known(acquisition, None), truth, epoch, DEFAULT
    )
    error = log_pose(found.poses @ np.linalg.inv(poses)) * acquisition.pivot.to_mm
    assert np.sqrt(np.mean(error**2)) < 0.04


def test_the_papers_filter_solves_its_equation(rng):
    twists, weights = rng.normal(size=(12, 6)), rng.random(12)
    mended = filter_trace(twists, weights, median=False)
    padded = np.pad(mended, ((1, 1), (0, 0)), mode="edge")
    neighbours = (padded[2:] + padded[:-2]) / 2
    np.testing.assert_allclose(
        mended, weights[:, None] * twists + (1 - weights[:, None]) * neighbours
    )


def test_the_papers_filter_keeps_a_jump_and_drops_a_spike():
    step = np.repeat([0.0, 3.0], 10)[:, None] * np.ones(6)
    spiked = step.copy()
    spiked[4] = 9
    np.testing.assert_allclose(filter_trace(spiked, np.ones(20)), step)


def test_the_smoother_keeps_a_jump_ignores_a_dropout_and_finds_an_offset(rng):
    truth = np.repeat([0.0, 2.0], 150)[:, None] * [1, -1, 0.5, 0, 1, 0]
    second_shell = np.arange(300) // 10 % 2 == 1
    offset = np.array([0.4, 0, -0.3, 0.2, 0, 0])
    values, trust = (
        truth + second_shell[:, None] * offset + rng.normal(0, 0.1, truth.shape),
        np.ones(300),
    )
    values[70], trust[70] = 20, 0
    information = np.tile(np.eye(6) / 0.1**2, (300, 1, 1))
    poses, effects = smooth_poses(
        Observations(values, information, trust, second_shell, np.zeros(299)),
        Effects(second_shell[:, None] * 1.0, np.empty((300, 6, 0)), np.zeros(6), np.ones(6)),
    )
    np.testing.assert_allclose(effects, offset, atol=0.05)
    assert np.sqrt(np.mean((poses - truth) ** 2)) < 0.04


def measured(units, twists, isotropic=(False,)):
    information = np.tile(np.diag([1e3] * 3 + [1e5] * 12), (len(twists), 1, 1))
    slopes, scales = np.zeros((len(twists), 15)), np.ones(len(units))
    return Measurements(units, exp_twist(twists), information, slopes, scales, np.array(isotropic))


@pytest.mark.parametrize("method", [DEFAULT, PAPER], ids=["default", "paper"])
def test_nothing_is_smoothed_across_runs_or_between_whole_volumes(method):
    # Without directions, as a pose that recurs with its gradient does count as an error.
    run = make_run(bvalues=(0,) * 10)
    acquisition = acquire(run, run)
    poses, _, mask = known(acquisition)
    weights, scanner = np.ones(len(poses)), Scanner(np.ones(2))
    flat = Coefficients(np.ones((1, *mask.shape), np.float32), (0,))
    by_run = (acquisition.run_of_shot - 0.5)[:, None] * [3, 0, 0, 0, 0, 0]
    by_volume = np.resize([0.5, -0.5], 20)[:, None] * [1, 0, 0, 0, 0, 0]
    for units, twists in ((np.arange(60), by_run), (acquisition.volume_of_shot, by_volume)):
        found = measured(units, twists)
        moved, _ = filter_motion(
            acquisition, found, weights, mask, flat, scanner, method.schedule[0], method
        )
        np.testing.assert_allclose(log_pose(moved), twists[units], atol=0.03)


def test_shells_in_blocks_and_a_lone_b0_need_their_images_aligned():
    def isolated(bvalues):
        return acquire(make_run(shells=((0, 1), (1, 16)), bvalues=bvalues)).isolated_shells

    assert isolated((0,) + (1000, 2000) * 8) == [0]
    assert isolated((0,) + (1000,) * 8 + (2000,) * 8) == [0, 2]  # the largest is the reference


def test_anisotropy_of_six_directions_is_no_motion_but_a_jump_is(rng):
    six = make_run(shape=(8, 7, 16), shells=((0, 1), (1000, 6)))
    repeated = {name: getattr(six, name) * 3 for name in ("bvalues", "directions", "encodings")}
    acquisition = acquire(replace(six, volumes=tuple(range(21)), **repeated), order=0)
    poses, _, mask = known(acquisition)
    truth = (np.arange(len(poses)) > 84)[:, None] * [2.0, 0, -1, 0, 0, 0]
    bias = rng.normal(0, 0.5, (6, 6)) * [1, 1, 1, 0, 0, 0]
    bias = np.vstack([np.zeros(6), bias - bias.mean(axis=0)])[acquisition.volume_of_shot % 7]
    noise = rng.normal(0, 0.03, truth.shape) * [1, 1, 1, 0.1, 0.1, 0.1]
    moved, _ = filter_motion(
        acquisition,
        measured(np.arange(len(poses)), truth + bias + noise, (False, True)),
        np.ones(len(poses)),
        mask,
        Coefficients(np.ones((2, *mask.shape), np.float32), (0, 0)),
        Scanner(np.ones(1)),
        DEFAULT.schedule[1],
        DEFAULT,
    )
    assert np.abs(log_pose(moved) - (truth - truth.mean(axis=0))).max() < 0.2


def test_a_real_crop_without_an_outline_is_held_still(test_data):
    stem = test_data / "scans/sub-multishell/dwi/sub-multishell_dwi"
    image, table = nib.load(f"{stem}.nii.gz"), [np.loadtxt(f"{stem}.{x}") for x in ("bval", "bvec")]
    plain = load_settings(denoise_method="none", unringing_method="none")
    axial = {"SliceEncodingDirection": "k"}
    result = correct(image.get_fdata(), image.affine, *table, metadata=axial, settings=plain)
    poses = exp_twist(result.poses[:, 0])
    motion = head_motion(poses, (image.affine @ [7, 7, 5, 1])[:3])
    assert np.nanmean(framewise_displacement(motion, np.zeros(len(motion)))) < 0.5
