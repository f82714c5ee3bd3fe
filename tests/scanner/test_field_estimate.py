from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from analytic_head import depth, distorted, field, grid, head, noisy, pose_error, rigid
from scipy import fft, ndimage

from shard_nipype.geometry.smooth_image import rigid_step
from shard_nipype.preprocessing.mask import brain_mask
from shard_nipype.scanner.field_basis import Domain, Lattice
from shard_nipype.scanner.field_estimate import (
    estimate_field,
    refine_field,
)
from shard_nipype.scanner.field_scale import Evidence, Fit, Scale
from shard_nipype.scanner.field_views import EncodedImage, cleanest_views

AFFINE, POINTS = grid(degrees=(8, -5, 10))
MASK, HZ = depth(POINTS) > 0, field(POINTS)
READOUT = 0.04
ACROSS, ALONG = AFFINE[:3, :2].T * READOUT


def view(shift, pose=None, seed=0):
    return EncodedImage(noisy(distorted(POINTS, shift, pose), seed=seed), AFFINE, shift)


def voxels_off(hz):
    return READOUT * np.std((hz - HZ)[MASK])


@pytest.fixture(scope="module")
def pair():
    return [view(ALONG), view(-ALONG, seed=1)]


@pytest.fixture(scope="module")
def found(pair):
    return estimate_field(pair, AFFINE, MASK)


def test_lattice_has_its_adjoint():
    lattice, rng = Lattice(Domain(AFFINE, MASK), 7), np.random.default_rng(0)
    x = rng.normal(size=lattice.shape).astype(np.float32)
    y = rng.normal(size=(4, lattice.points.shape[1])).astype(np.float32)
    assert np.vdot(lattice.evaluate(x), y) == pytest.approx(np.vdot(x, lattice.adjoint(y)), 1e-4)


def test_derivatives_match_finite_differences(pair):
    domain = Domain(AFFINE, MASK)
    scale = Scale(Evidence([pair]), domain, 8)
    poses = np.array([np.eye(4), rigid((1, 2, 0), (3, 0, 4))])
    axes = zip(domain.origin, domain.shape, HZ.shape, strict=True)
    box = HZ[np.ix_(*(np.clip(at + np.arange(n), 0, size - 1) for at, n, size in axes))]
    fit = Fit(scale.lattice.fitted(fft.dctn(box.astype(np.float32), norm="ortho")), poses, 0)
    state, brain = scale.unwarp(fit), scale.lattice.in_brain

    def check(expected, ahead, behind):
        change = (scale.unwarp(ahead).values - scale.unwarp(behind).values)[:, brain] / 2
        assert np.linalg.norm(change - expected[:, brain]) < 0.01 * np.linalg.norm(change)

    step = np.random.default_rng(0).normal(0, 2, scale.lattice.shape).astype(np.float32)
    expected = np.einsum("ivn,in->vn", state.field_derivatives(), scale.lattice.evaluate(step))
    check(expected, *(replace(fit, coefficients=fit.coefficients + s) for s in (step, -step)))
    for move in np.diag([0.1] * 3 + [0.002] * 3):
        fits = (replace(fit, to_views=poses @ rigid_step(s, domain.centre)) for s in (move, -move))
        check(move @ scale.pose_derivatives(state), *fits)


def test_still_head_gives_the_field_and_its_offset(found):
    assert voxels_off(found.hz) < 0.03 < voxels_off(0 * HZ) / 5
    assert abs(np.mean((found.hz - HZ)[MASK])) < 0.3


def test_threads_and_intensity_scale_change_nothing(pair, found):
    scaled = [
        replace(v, image=v.image * gain) for v, gain in zip(pair, (2**-10, 2**20), strict=True)
    ]
    np.testing.assert_allclose(
        estimate_field(scaled, AFFINE, MASK, threads=2).hz, found.hz, atol=0.01
    )


def test_moved_head_on_another_grid(pair):
    pose = rigid((6, -9, 4), (9, -6, 8))
    affine, points = grid((26, 42, 40), (4, 4, 5))
    shift = -affine[:3, 1] * READOUT
    other = EncodedImage(3 * noisy(distorted(points, shift, pose)), affine, shift)
    result = estimate_field([pair[0], other], AFFINE, MASK)
    assert voxels_off(result.hz) < 0.05
    # A head seen to move this much has most of its 9 mm along y taken for motion, not field.
    assert abs(np.mean((result.hz - HZ)[MASK])) < 0.5 * 9 / (2 * np.linalg.norm(ALONG))
    assert pose_error(result.poses[1], pose)[1] < 0.15


def test_shading_in_one_image_is_not_taken_for_stretch(pair):
    shading = 0.75 + 0.35 * np.minimum(np.sum(POINTS**2, axis=0) / 55**2, 1.6)
    shaded = replace(pair[1], image=pair[1].image * np.float32(shading))
    assert voxels_off(estimate_field([pair[0], shaded], AFFINE, MASK).hz) < 0.06


def test_four_encodings(pair):
    pose = rigid((0, 0, 1.5), (2, 1, -2))
    result = estimate_field([*pair, view(ACROSS, pose, 2), view(-ACROSS, pose, 3)], AFFINE, MASK)
    assert voxels_off(result.hz) < 0.03
    assert np.all(np.less(pose_error(result.poses[2], pose), (0.15, 0.15)))


def test_field_does_not_fold_where_the_images_ask_for_it(pair):
    image = pair[1].image.copy()
    image[:, 15:24] = 0
    hz = estimate_field([pair[0], replace(pair[1], image=image)], AFFINE, MASK).hz
    assert 0.5 < READOUT * np.abs(np.diff(hz, axis=1)).max() < 1


def test_one_encoding_is_refused(pair):
    with pytest.raises(ValueError, match="two different"):
        estimate_field([pair[0], pair[0]], AFFINE, MASK)


def test_refinement_finds_what_is_left():
    views = [replace(view(s / 10, seed=n), shift=s) for n, s in enumerate((ALONG, -ALONG))]
    error = refine_field([views], AFFINE, MASK) - HZ / 10
    assert np.std(error[MASK]) < 0.4 * np.std(HZ[MASK] / 10)


def test_refinement_shrinks_without_evidence_and_heeds_weights(pair):
    still = [
        EncodedImage(noisy(head(POINTS), seed=n), AFFINE, s) for n, s in enumerate((ALONG, -ALONG))
    ]
    groups = [[*still, replace(pair[1], weight=1e-4)], pair[:1]]
    assert READOUT * np.sqrt(np.mean(refine_field(groups, AFFINE, MASK) ** 2)) < 0.01
    assert not refine_field([pair[:1]], AFFINE, MASK).any()


def test_cleanest_views_leave_out_spoilt_volumes(pair):
    clean = pair[0].image
    dropout, jerked = clean.copy(), clean.copy()
    dropout[[8, 22]] *= 0.4
    jerked[::2] = np.roll(clean, 2, axis=1)[::2]
    weighted = ndimage.gaussian_filter(0.4 * clean, 1)
    images = [dropout, jerked, 0 * clean, weighted, clean, view(ALONG, rigid((3, 0, 0))).image]
    views = [*(replace(pair[0], image=image) for image in images), pair[1]]
    assert sorted(cleanest_views(views)) == [4, 5, 6]
    assert len(cleanest_views(views, 1)) == 2


def test_real_opposite_images_agree_once_unwarped(test_data):
    folder = test_data / "scans/sub-siemens/dwi"
    files = [nib.load(folder / f"sub-siemens_dir-{way}_dwi.nii.gz") for way in ("AP", "PA")]
    affine, images = files[0].affine, [np.float32(file.dataobj[..., 0]).T for file in files]
    mask = brain_mask(np.mean(images, 0)[None], [0], (3, 3, 3))
    readouts = (-0.05, 0.05)
    views = [
        EncodedImage(i, affine, affine[:3, 1] * t) for i, t in zip(images, readouts, strict=True)
    ]
    hz = estimate_field(views, affine, mask).hz
    unwarped = []
    for image, readout in zip(images, readouts, strict=True):
        z, y, x = np.indices(hz.shape)
        stretch = 1 + readout * np.gradient(hz, axis=1)
        assert stretch.min() > 0
        unwarped.append(
            ndimage.map_coordinates(image, [z, y + readout * hz, x], mode="nearest") * stretch
        )
    assert np.mean(np.subtract(*unwarped)[mask] ** 2) < 0.2 * np.mean(
        np.subtract(*images)[mask] ** 2
    )
