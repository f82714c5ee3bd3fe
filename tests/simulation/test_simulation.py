"""The simulator's files against the documented conventions, read back without its help."""

import json
import math
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.linalg import expm

from shard_nipype.errors import InputError
from shard_nipype.kernels.phantom import phantom_signal
from shard_nipype.simulation.artefacts import undo_shift
from shard_nipype.simulation.dataset import Simulation, simulate_dataset
from shard_nipype.simulation.motion import LEVELS, motion_trace, transforms
from shard_nipype.simulation.phantom import Phantom
from shard_nipype.simulation.protocols import PROTOCOLS, gradient_table, shots_in_time_order
from shard_nipype.simulation.shots_table import read_runs
from shard_nipype.simulation.spec import CHOICES


def load(case, name="sub-01_dwi"):
    stem = case / "bids/sub-01/dwi" / name
    return nib.load(f"{stem}.nii.gz"), json.loads(stem.with_suffix(".json").read_text())


def truth(case, name):
    return nib.load(case / f"truth/sub-01/sub-01_{name}.nii.gz").get_fdata()


def test_kernel_against_numpy():
    rng = np.random.default_rng(0)
    maps = rng.normal(size=(5, 6, 7, 16)).astype(np.float32)
    points = rng.uniform(1, 3, (30, 3)).astype(np.float32)
    offsets, weights = np.float32([[0, 0, 0], [0.3, -0.5, 0.8]]), np.float32([0.7, 0.3])
    tissues, direction = np.float32([1, 0.5, 0.2, 0.1]), np.float32([0.6, 0, 0.8])
    table = np.exp(-np.linspace(0, 1, 4096, dtype=np.float32))
    expected = 0
    for offset, weight in zip(offsets, weights, strict=True):
        at = (points + offset).T
        local = np.stack(
            [ndimage.map_coordinates(m, at, order=1) for m in maps.transpose(3, 0, 1, 2)], 1
        )
        fibres = local[:, 4:].reshape(-1, 3, 4).transpose(0, 2, 1)
        lengths = np.linalg.norm(fibres, axis=2)
        anisotropic = lengths * np.exp(-((fibres @ direction / lengths) ** 2))
        expected += weight * (local[:, :4] @ tissues + anisotropic.sum(axis=1))
    occupied = np.ones((5, 6, 7), bool)
    maps = maps.reshape(5, 6, 7, 4, 4)
    gradient = tissues[None], table[None], np.zeros(1, int), direction[None]
    found = phantom_signal(maps, occupied, points, offsets, weights, *gradient)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_protocols_cover_the_sphere_and_every_slice(name):
    protocol = PROTOCOLS[name]
    bvalues, directions = protocol.gradients()
    assert bvalues[0] == 0
    for bvalue, count in protocol.shells[1:]:
        shell = directions[bvalues == bvalue if protocol.sampling == "shells" else bvalues > 0]
        assert len(shell) == count
        np.testing.assert_allclose(shell.T @ shell / count, np.eye(3) / 3, atol=0.03)
    for slices in protocol.shape:
        shots = shots_in_time_order(slices, protocol.multiband, protocol.order)
        assert sorted(index for shot in shots for index in shot) == list(range(slices))


@pytest.mark.parametrize("name", LEVELS)
def test_motion_has_its_level(name):
    trace = motion_trace(LEVELS[name], 30, 8, np.random.default_rng(0))
    assert np.sqrt(np.mean(trace[:, :3] ** 2)) == pytest.approx(LEVELS[name].translation)
    assert np.degrees(np.sqrt(np.mean(trace[:, 3:] ** 2))) == pytest.approx(LEVELS[name].rotation)


def test_poses_turn_right_handedly():
    quarter = transforms(np.array([[0, 0, 0, 0, 0, np.pi / 2]]))[0]
    np.testing.assert_allclose(quarter @ [1, 0, 0, 1], [0, 1, 0, 1], atol=1e-12)


def test_shots_show_the_head_at_their_poses(simulated):
    """A pose takes the scanner's points and gradients to the still head."""
    case = simulated(motion="severe", dropouts=0.0, thickness=0.01, layout="PIR", tilt=10, turn=70)
    image, sidecar = load(case)
    axis = "ijk".index(sidecar["SliceEncodingDirection"])
    axes = image.affine[:3, :3] / 4
    vectors = np.loadtxt(case / "bids/sub-01/dwi/sub-01_dwi.bvec")
    vectors[0] *= -1 if np.linalg.det(axes) > 0 else 1
    bvalues = np.loadtxt(case / "bids/sub-01/dwi/sub-01_dwi.bval")
    shots = read_runs(case / "truth/sub-01/sub-01_shots.tsv")
    phantom = Phantom.load(case / "truth/sub-01/phantom.npz")
    grid, data = np.moveaxis(np.indices(image.shape[:3]), 0, -1), image.get_fdata()
    for volume, slices, pose in zip(shots.volumes, shots.slices, shots.poses, strict=True):
        x, y, z = pose[3:]
        matrix = expm(
            np.array([[0, -z, y, pose[0]], [z, 0, -x, pose[1]], [-y, x, 0, pose[2]], [0] * 4])
        )
        points = nib.affines.apply_affine(matrix @ image.affine, grid.take(slices, axis))
        gradient = matrix[:3, :3] @ axes @ vectors[:, volume]
        expected = phantom.signal(points, bvalues[volume], gradient)
        np.testing.assert_allclose(data[..., volume].take(slices, axis), expected, atol=0.5)
    times = [{sidecar["SliceTiming"][index] for index in shot} for shot in shots.slices[:8]]
    assert times == [{0.25 * shot} for shot in range(8)]


@pytest.mark.parametrize("layout", ["RAS", "PIR"])
def test_mrtrix_finds_the_fibres_in_world_axes(simulated, mrtrix, tmp_path, layout):
    case = simulated(layout=layout, tilt=30)
    stem = case / "bids/sub-01/dwi/sub-01_dwi"
    table = ["-fslgrad", f"{stem}.bvec", f"{stem}.bval"]
    subprocess.run(
        ["dwi2tensor", "-quiet", f"{stem}.nii.gz", *table, tmp_path / "t.nii"], check=True
    )
    subprocess.run(
        ["tensor2metric", "-quiet", tmp_path / "t.nii", "-vector", tmp_path / "v.nii"], check=True
    )
    image = nib.load(tmp_path / "v.nii")
    vectors = np.nan_to_num(image.get_fdata())
    anisotropy = np.linalg.norm(vectors, axis=-1)
    phantom = Phantom.load(case / "truth/sub-01/phantom.npz")
    points = nib.affines.apply_affine(image.affine, np.argwhere(anisotropy > 0.1))
    inside = phantom.brain(points)
    found = vectors[anisotropy > 0.1][inside]
    candidates = gradient_table(((0, 1), (1, 200)))[1][1:]
    fastest = np.argmin([phantom.signal(points[inside], 700, g) for g in candidates], axis=0)
    cosines = np.abs(np.sum(found * candidates[fastest], axis=1)) / np.linalg.norm(found, axis=1)
    assert len(found) > 50 and np.median(cosines) > 0.98


@pytest.mark.parametrize("layout", ["LAS", "SPR"])
def test_signal_lands_where_the_field_and_sidecar_say(simulated, layout):
    case = simulated(distortion="interleaved", layout=layout, thickness=0.01)
    image, sidecar = load(case)
    still, data = truth(case, "dwi"), image.get_fdata()
    field = nib.load(case / "bids/sub-01/fmap/sub-01_fieldmap.nii.gz").get_fdata()
    assert len({tuple(row) for row in sidecar["pe_scheme"]}) == 4
    for volume, (*direction, readout) in enumerate(sidecar["pe_scheme"]):
        before, after = still[..., volume], data[..., volume]
        # The mean of any function of position must be that of the displaced signal.
        position = np.tensordot(direction, np.indices(field.shape), 1)
        landed = np.indices(field.shape) + np.multiply.outer(direction, field * readout)
        probe = ndimage.gaussian_filter(np.sign(field), 2) * (position - position.mean())
        expected = np.average(
            ndimage.map_coordinates(probe, landed, mode="nearest") - probe, weights=before
        )
        change = np.average(probe, weights=after) - np.average(probe, weights=before)
        assert change == pytest.approx(expected, rel=0.1)
        assert after.sum() == pytest.approx(before.sum(), rel=0.005)


def test_a_stretch_is_undone_and_dilutes():
    back, gain = undo_shift(np.tile(0.25 * np.arange(9.0)[:, None], (2, 1, 3)), axis=1)
    np.testing.assert_allclose(back[1, :, 2], -0.2 * np.arange(9), atol=1e-12)
    np.testing.assert_allclose(gain, 0.8)


def test_eddy_currents_spare_b0_and_keep_the_signal(simulated):
    plain, eddy = (load(simulated(**options))[0].get_fdata() for options in ({}, {"eddy": True}))
    change = np.abs(eddy - plain).max(axis=(0, 1, 2))
    weighted = gradient_table(PROTOCOLS["micro"].shells)[0] > 0
    assert change[~weighted].max() < 0.01 and change[weighted].min() > 2
    np.testing.assert_allclose(eddy.sum(axis=(0, 2)).sum(0), plain.sum(axis=(0, 1, 2)), rtol=0.005)


def test_only_the_marked_shots_lose_signal(simulated):
    case = simulated(dropouts=0.1, blotches=True)
    plain, spoilt = load(simulated())[0].get_fdata(), load(case)[0].get_fdata()
    shots = read_runs(case / "truth/sub-01/sub-01_shots.tsv")
    kept = np.array(
        [
            spoilt[:, :, slices, volume].sum() / plain[:, :, slices, volume].sum()
            for volume, slices in zip(shots.volumes, shots.slices, strict=True)
        ]
    )
    assert shots.rejected.sum() == 13 and shots.blotched.any()
    assert kept[shots.rejected].max() < 0.85
    assert ((kept[shots.blotched] > 0.85) & (kept[shots.blotched] < 1)).all()
    assert (kept[~shots.rejected & ~shots.blotched] == 1).all()


def test_noise_has_its_level_and_kind(simulated):
    plain = load(simulated())[0].get_fdata()
    sigma = truth(simulated(), "dwi")[..., 0][truth(simulated(), "mask") > 0].mean() / 10
    assert np.std(load(simulated(snr=10))[0].get_fdata() - plain) == pytest.approx(sigma, rel=0.01)
    rician = load(simulated(snr=10, noise="rician"))[0].get_fdata()
    assert rician[plain == 0].mean() == pytest.approx(sigma * np.sqrt(np.pi / 2), rel=0.02)
    case = simulated(snr=10, noise="complex")
    np.testing.assert_array_equal(load(case, "sub-01_part-mag_dwi")[0].get_fdata(), rician)
    assert np.ptp(load(case, "sub-01_part-phase_dwi")[0].get_fdata()) == pytest.approx(
        6.28, abs=0.01
    )


def test_storage_order_changes_nothing_in_the_world(simulated):
    first, second = (
        nib.as_closest_canonical(load(simulated(motion="mild", snr=20, layout=layout))[0])
        for layout in ("LAS", "SPR")
    )
    np.testing.assert_allclose(first.affine, second.affine, atol=1e-5)
    np.testing.assert_array_equal(first.get_fdata(), second.get_fdata())


def test_the_validator_accepts_a_dataset_with_everything(simulated):
    if not shutil.which("bids-validator-deno"):
        pytest.skip("bids-validator-deno is not on PATH")
    options = {"distortion": "runs", "orthogonal": True, "noise": "complex", "anat": "T2w"}
    case = simulated(snr=20, subjects=2, **options)
    assert len(list(case.glob("bids/sub-02/dwi/*.nii.gz"))) == 8
    done = subprocess.run(["bids-validator-deno", case / "bids"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    "option",
    [
        {"protocol": "tiny"},
        {"snr": 0},
        {"snr": math.nan},
        {"layout": "LRS"},
        {"layout": "LA"},
        {"subjects": 0},
        {"seed": -1},
        {"dropouts": 2},
        {"multiband": 0},
        {"thickness": 0},
        {"turn": math.nan},
        {"turn": 200},
        {"anat": "FLAIR"},
        {"effects": ("all", "ghosts")},
        {"effects": "all", "noise": "complex"},
    ],
)
def test_bad_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        Simulation(**option)


def test_an_existing_dataset_is_left_alone(simulated):
    with pytest.raises(InputError, match="already exists"):
        simulate_dataset(simulated(), Simulation(protocol="micro"))


def test_the_options_offer_every_protocol_and_level():
    assert (set(CHOICES["protocol"]), set(CHOICES["motion"])) == (set(PROTOCOLS), set(LEVELS))
