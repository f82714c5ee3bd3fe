"""Heads that turn far and stay: the start, the schedule, and the check of the result."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from whole_scans import SHORT, correct, image, numbers, scored, sidecar, simulate, table, twists

from shard_nipype import load_settings
from shard_nipype.errors import volumes_named
from shard_nipype.geometry.poses import about, exp_twist, mean_pose
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.io.images import read_series
from shard_nipype.io.shot_files import poses_in, read_poses
from shard_nipype.io.tsv import TsvFile
from shard_nipype.method import DEFAULT, PAPER, Epoch, Method
from shard_nipype.model.slices import Series
from shard_nipype.motion.progress import History, Progress
from shard_nipype.motion.start import find_start
from shard_nipype.motion.thumbnails import Thumbnail
from shard_nipype.outliers.weights import Weights
from shard_nipype.pipeline.loading import prepare_runs
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.quality.alignment import find_misaligned, needs_check, without_misaligned
from shard_nipype.scan import Shell
from shard_nipype.simulation.dataset import Simulation


def loaded(case):
    (scan,) = plan_dataset(case / "bids", load_settings()).scans
    return scan, [read_series(run) for run in scan.runs]


def degrees_off(found, true, centred=True):
    """Per pose, after taking out the one rigid offset."""
    offsets = true @ np.linalg.inv(found)
    offset = mean_pose(offsets, np.ones(len(offsets))) if centred else np.eye(4)
    turns = (offsets @ np.linalg.inv(offset))[:, :3, :3]
    return np.degrees(np.arccos(np.clip((np.trace(turns, 0, 1, 2) - 1) / 2, -1, 1)))


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return loaded(simulate(tmp_path_factory.mktemp("still"), Simulation(motion="still")))


@pytest.fixture(scope="module")
def at_rest(still):
    return find_start(*still)


def moved(scan, series, twists_of_volumes):
    """The series with each volume's head moved, and the poses that undo it."""
    start = find_start(scan, series, search=False)
    poses = about(exp_twist(np.array(twists_of_volumes)), -start.acquisition.pivot.centre)
    affine, grid = (
        scan.runs[0].stack_affine,
        replace(start.acquisition.grid, affine=scan.runs[0].stack_affine),
    )
    grid = replace(grid, box=tuple(map(slice, (0, 0, 0), series[0].shape[1:])))
    volumes = [
        resample(Image(x, np.linalg.inv(pose) @ affine), grid)
        for x, pose in zip(series[0], poses, strict=True)
    ]
    return [np.array(volumes)], poses


def test_a_still_head_starts_at_rest(at_rest):
    np.testing.assert_allclose(at_rest.poses - np.eye(4), 0, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_every_volume_is_found_wherever_the_head_lay(still, at_rest, seed):
    scan, series = still
    rng = np.random.default_rng(seed)
    places = rng.uniform(-1, 1, (4, 6)) * [8, 8, 4, 0.45, 0.45, 0.45]
    chosen = np.sort(rng.integers(0, 3, len(scan.bvalues)))
    chosen[np.flatnonzero(scan.bvalues == 0)[-1]] = 3  # a b=0 volume in a place of its own
    series, true = moved(scan, series, places[chosen])
    start = find_start(scan, series)
    assert degrees_off(start.acquisition.volume_poses(start.poses), true).max() < 6
    assert start.mask.sum() == pytest.approx(at_rest.mask.sum(), rel=0.1)


def test_no_brain_is_cropped_from_the_slices_of_a_head_that_slid_away(still):
    scan, series = still
    run, wide = scan.runs[0], np.pad(series[0], ((0, 0), (0, 0), (0, 0), (0, 16)), mode="edge")
    wide[-4:] = np.roll(wide[-4:], 14, axis=3)
    scan = replace(scan, runs=(replace(run, shape=wide.shape[:0:-1]),))
    start = find_start(scan, [wide])
    acquisition = start.acquisition
    (stack,) = acquisition.stacks
    to_window = np.linalg.inv(start.poses[-1] @ stack.window.affine)
    columns = nib.affines.apply_affine(to_window, acquisition.grid.points(start.mask))[:, 0]
    assert acquisition.grid.shape[2] < stack.window.shape[2]
    assert 0 <= columns.min() < columns.max() <= stack.window.shape[2] - 1


def test_a_thumbnail_fills_a_dropout_but_not_the_ends_of_the_stack():
    bump = np.exp(-0.5 * (np.arange(-8, 9) / 3.0) ** 2)[:, None, None] * np.ones((17, 8, 8))
    dropped = bump * np.where(np.arange(17) == 7, 0.1, 1)[:, None, None]
    points = np.float32([[4, 4, 0], [4, 4, 7]]).T
    clean, spoilt = (
        Thumbnail(x, np.eye(4), 0.8, 50).sample(points, np.eye(4))[0] for x in (bump, dropped)
    )
    assert clean[0] < 0.02 * clean[1]
    assert spoilt[1] == pytest.approx(clean[1], rel=0.1)


def with_first_run(scan, series, first):
    """The scan behind a run of one b=0 volume, in memory and screened."""
    run = scan.runs[0].with_volumes([int(scan.bvalues.argmin())])
    run = replace(run, shape=first.shape[::-1], shots=tuple((k,) for k in range(len(first))))
    scan = replace(scan, runs=(run, *scan.runs), shell_of_volume=(0, *scan.shell_of_volume))
    runs = [[np.float32(first[None])], [series[0].copy()]]
    return prepare_runs(scan, runs)[0], [parts[0] for parts in runs]


@pytest.mark.parametrize("noise", [0, 10])
def test_a_first_run_without_signal_sets_neither_pose_nor_intensity(still, at_rest, noise):
    blank = np.random.default_rng(0).rayleigh(noise, still[1][0].shape[1:])
    start = find_start(*with_first_run(*still, blank))
    assert start.acquisition.scan.unusable_volumes == (0,)
    assert start.scanner.runs == pytest.approx(at_rest.scanner.runs[0])
    np.testing.assert_allclose(start.poses - np.eye(4), 0, atol=1e-9)


def test_a_first_run_that_is_a_slab_does_not_crop_the_others(still, at_rest):
    slab = still[1][0][still[0].bvalues.argmin(), :18]
    start = find_start(*with_first_run(*still, slab))
    assert start.mask.sum() == pytest.approx(at_rest.mask.sum(), rel=0.05)


@pytest.mark.parametrize("wrong", [(), (3,), tuple(range(24, 40))], ids=["none", "one", "many"])
def test_misaligned_volumes_are_found_and_lose_their_weight(still, at_rest, wrong):
    start = at_rest
    acquisition, poses = start.acquisition, start.poses.copy()
    shots = np.isin(acquisition.volume_of_shot, wrong)
    poses[shots] = about(exp_twist(np.radians([0, 0, 0, 8, 0, 9])), -acquisition.pivot.centre)
    weights = Weights.initial(acquisition)
    found = find_misaligned(Series.of(acquisition, still[1]), poses, weights.shots, start.mask)
    assert found == wrong
    np.testing.assert_array_equal(
        without_misaligned(acquisition, weights, found, DEFAULT).shots, ~shots
    )
    assert without_misaligned(acquisition, weights, found, PAPER).shots.all()


def test_one_displaced_shot_is_enough_for_the_whole_schedule(still):
    acquisition = find_start(*still, search=False).acquisition
    poses = np.tile(np.eye(4), (len(acquisition.volume_of_shot), 1, 1))

    def epochs_run():
        progress = Progress.of(acquisition, "shot", poses, poses, Weights.initial(acquisition))
        return sum(History((progress,)).calls_for(x, acquisition) for x in DEFAULT.schedule)

    assert epochs_run() == 3
    poses[7, 0, 3] = 0.2 * acquisition.grid.voxel_size
    assert epochs_run() == 4
    poses[7, 0, 3] *= 2
    assert epochs_run() == 5


def test_only_the_default_schedule_adapts(still):
    acquisition = find_start(*still, search=False).acquisition

    def epochs_run(method, change, displacement=5.0):
        history = History((Progress("shot", 0.1, change, change, 0, displacement),))
        return sum(history.calls_for(epoch, acquisition) for epoch in method.schedule)

    assert epochs_run(DEFAULT, 0.001) < 6 < epochs_run(DEFAULT, 0.3) < epochs_run(DEFAULT, 5)
    assert epochs_run(DEFAULT, 0.05, displacement=0.1) == 3
    for method in (PAPER, Method(epochs=[Epoch()] * 7)):
        assert epochs_run(method, 0.001) == epochs_run(method, 5) == len(method.epochs)


@pytest.mark.parametrize(
    ("spec", "mm", "degrees"),
    [
        (Simulation(motion="mild", turn=60), 0.15, 0.35),
        (Simulation(motion="severe"), 0.2, 0.45),
        (Simulation(protocol="singleband", motion="mild", turn=30), 0.4, 0.7),
    ],
    ids=["turn", "severe", "single-band"],
)
def test_far_movements_are_corrected(tmp_path, spec, mm, degrees):
    stem, figures = scored(simulate(tmp_path, spec), in_memory=spec.protocol == "demo")
    assert figures["translation_mm"] < mm
    assert figures["rotation_degrees"] < degrees
    assert figures["signal_percent"] < figures["uncorrected_percent"] / 2.5
    assert table(stem, "image_qc")[0]["misaligned_volumes"] == "0"


def test_a_head_of_few_voxels_is_not_accused_of_misalignment(tmp_path):
    scan, series = loaded(simulate(tmp_path, motion="mild", turn=40, dropouts=0))
    start = find_start(scan, series)
    true = read_poses(next(tmp_path.glob("truth/sub-01/*shots.tsv")), start.acquisition)
    true = np.linalg.inv(mean_pose(true, np.ones(len(true)))) @ true
    assert not find_misaligned(
        Series.of(start.acquisition, series), true, np.ones(len(true)), start.mask
    )


def test_a_turn_that_is_not_followed_is_warned_of(tmp_path):
    case = simulate(tmp_path, Simulation(motion="still", turn=50))
    (stem,) = correct(case / "bids", case / "out", preset="paper", method=SHORT)
    flagged = np.flatnonzero(numbers(table(stem, "confounds_timeseries"), "misaligned"))
    (warning,) = (text for text in sidecar(stem)["Warnings"] if "correction failed" in text)
    (truth,) = case.glob("truth/sub-01/*shots.tsv")
    offsets = (poses_in(TsvFile(truth)) @ np.linalg.inv(exp_twist(twists(stem))))[4::8]
    apart = np.array([degrees_off(offsets[[v]], offsets, centred=False) for v in range(40)])
    errors = apart[(apart < 4).sum(axis=1).argmax()]  # from the largest group that agrees
    assert np.isin(np.flatnonzero(errors > 15), flagged).mean() > 0.8
    assert errors[flagged].min() > 3  # none is accused falsely
    assert volumes_named(flagged) in warning and "do not use it" in warning
    (quality,) = table(stem, "image_qc")
    assert quality["misaligned_volumes"] == str(len(flagged))
    assert quality["verdict"] == "fail" and "misaligned-volumes" in quality["verdict_reasons"]
    assert float(quality["expected_error_percent"]) > 2.5  # a sound result has under 1.5


def test_a_mask_on_one_volume_follows_a_fetus(tmp_path):
    case = simulate(tmp_path, Simulation(protocol="fetal", motion="mild"))
    (drawn,) = case.glob("truth/sub-01/*rough_mask.nii.gz")
    stem, figures = scored(case, mask=drawn, mask_volume=0)
    assert figures["translation_mm"] < 0.3
    assert figures["rotation_degrees"] < 0.7
    # The mask that was written is the drawn one, carried by volume 0's pose.
    ours, drawn = image(stem, "desc-brain_mask"), nib.load(drawn)
    matrix = np.linalg.inv(exp_twist(twists(stem)[0]) @ drawn.affine) @ ours.affine
    carried = ndimage.affine_transform(drawn.get_fdata(), matrix, order=1) > 0.5
    assert np.mean(carried != ours.get_fdata()) < 0.05 * carried.mean()


def test_a_field_is_estimated_from_runs_between_which_the_head_turned(tmp_path):
    case = simulate(
        tmp_path, Simulation(motion="still", turn=35, distortion="runs", fieldmap=False)
    )
    stem, figures = scored(case, in_memory=True)
    assert sidecar(stem)["Steps"]["Field"] == "estimated"
    assert figures["rotation_degrees"] < 0.6
    assert figures["signal_percent"] < figures["uncorrected_percent"] / 3


@pytest.mark.parametrize(("fewest", "orders"), [(59, [0, 2, 2, 4, 4]), (60, [0, 2, 4, 4])])
def test_the_order_rises_sooner_if_every_shell_has_many_directions(still, fewest, orders):
    acquisition = find_start(*still, search=False).acquisition
    shells = (Shell(0, 0, 0), Shell(1000, 6, fewest), Shell(2000, 8, 90))
    acquisition = replace(acquisition, scan=replace(acquisition.scan, shells=shells))
    history = History((Progress("shot", 0.1, 0.001, 0.001, 0, displacement=5.0),))
    assert [x.lmax for x in DEFAULT.schedule if history.calls_for(x, acquisition)] == orders


def test_only_a_head_that_was_found_at_rest_and_stayed_so_needs_no_check(still):
    acquisition = find_start(*still, search=False).acquisition
    resting, moved = (Progress("shot", 0.1, 0, 0, 0, displacement) for displacement in (0.1, 5.0))
    assert not needs_check(acquisition, History((resting, resting)), DEFAULT)
    assert needs_check(acquisition, History((moved, resting)), DEFAULT)
    assert needs_check(acquisition, History(), DEFAULT)
    assert needs_check(acquisition, History((resting,)), PAPER)  # nothing has looked far yet
