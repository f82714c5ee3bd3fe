"""Each term of the scanner's model, on measurements whose answer is known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scenes import acquire, at_rest, ball, known, make_run, scanned, series_of, textured_ball
from scipy import ndimage

from shard_nipype.geometry.poses import exp_twist, log_pose
from shard_nipype.io.scanner_files import read_gains, read_terms, write_scanner
from shard_nipype.method import DEFAULT, Epoch
from shard_nipype.motion.registration import register
from shard_nipype.motion.volume_shifts import split_volume_shifts
from shard_nipype.scan import Encoding
from shard_nipype.scanner.blocks import blocks_of
from shard_nipype.scanner.drift import fit_signal_drift
from shard_nipype.scanner.eddy import EddyCurrents, gradient_lags, gradient_strengths
from shard_nipype.scanner.field_change import FieldChange, tilts
from shard_nipype.scanner.misfit import Misfit
from shard_nipype.scanner.receive import FOLDS, ReceiveField, fit_receive_field
from shard_nipype.scanner.shot_fields import HARMONICS, field_design, field_in_slices
from shard_nipype.scanner.slice_gains import SliceGains
from shard_nipype.scanner.term import Scanner, Scene
from shard_nipype.scanner.terms import fit_terms
from shard_nipype.scanner.unwarp import unwarp


@pytest.fixture
def rng():
    return np.random.default_rng(5)


PLAIN = Scanner(np.ones(1))


def misfit_of(acquisition, found, scanner=PLAIN):
    poses, weights, mask = known(acquisition, found.before)
    scene = Scene(acquisition, poses)
    return Misfit(
        scene, scanner, poses, weights, mask, found.moments, found.scales, found.isotropic
    )


def harmonics(x, y, z):
    return np.array(
        [x, y, z, 1 + 0 * x, y * z, z * x, x * y, x * x - y * y, z * z - (x * x + y * y) / 2]
    )


def test_a_slices_field_is_the_sum_of_its_harmonics(rng):
    fields, to_mm = rng.normal(size=(3, len(HARMONICS))), exp_twist(rng.normal(size=6))
    mm = np.tensordot(to_mm, [*np.indices((3, 4, 5))[::-1], np.ones((3, 4, 5))], 1)
    expected = np.einsum("sh,hsrc->src", fields, harmonics(*mm[:3]))
    np.testing.assert_allclose(field_in_slices(fields, to_mm, (3, 4, 5)), expected, atol=1e-4)


def test_the_design_gives_the_shift_that_a_turned_head_meets(rng):
    acquisition, pose = acquire(make_run()), exp_twist(np.array([3, -2, 1, 0.3, -0.2, 0.4]))
    (design,) = field_design(acquisition, np.array([2]), pose[None])
    in_scanner = rng.normal(0, 20, 3)
    x, y, z = pose[:3] @ [*in_scanner, 1]
    along = pose[:3, 1] / 2  # voxels per mm: the encoding is along y
    voxels = [x, y, z, x * x, y * y, z * z, y * z, z * x, x * y] @ design[6:] - along @ design[:3]
    np.testing.assert_allclose(voxels, 0.05 * harmonics(*in_scanner))


def test_lags_follow_their_differential_equation():
    acquisition = acquire(make_run())
    strengths = gradient_strengths(acquisition).repeat(1000, axis=0)
    decays, slow, lags = np.array([[0.3], [1.2]]), np.zeros((2, 3)), []
    for strength in strengths:
        lags.append((slow - strength).ravel())
        slow += (strength - slow) / decays / 3000
    np.testing.assert_allclose(gradient_lags(acquisition), lags[500::1000], atol=2e-3)


def test_only_nods_and_tilts_change_the_field():
    turns = exp_twist(np.eye(6) * 0.1)
    assert np.abs(tilts(turns, None)).max(axis=1) == pytest.approx([0, 0, 0, 0.1, 0.1, 0], abs=1e-3)


def test_drift_is_found_but_not_in_a_table_that_sweeps_through_the_directions(rng):
    run = make_run(shells=((0, 1), (1000, 40)))
    ordered = sorted(run.directions, key=lambda direction: direction[2] ** 2 + any(direction))
    acquisition = acquire(replace(run, directions=tuple(ordered)))
    levels = 0.1 * acquisition.directions[:, 2] ** 2 + rng.normal(0, 1e-3, 41)
    assert not fit_signal_drift(acquisition, levels, np.full(41, 1e6))[1].supports()
    drift = np.linspace(0.03, -0.03, 41)
    found, evidence = fit_signal_drift(
        acquire(run), drift + rng.normal(0, 2e-3, 41), np.full(41, 1e6)
    )
    assert evidence.supports()
    np.testing.assert_allclose(found, drift, atol=3e-3)


def shifted_volumes(acquisition, twists):
    poses = exp_twist(twists)[acquisition.volume_of_shot]
    poses, matrices = split_volume_shifts(acquisition, poses, {})
    return log_pose(acquisition.volume_poses(poses)), EddyCurrents(**matrices)


def test_jumps_along_the_encoding_alone_are_the_scanners(rng):
    acquisition = acquire(make_run(shells=((0, 3), (1000, 27))))
    head = rng.normal(0, 0.02, (30, 6)).cumsum(axis=0) / acquisition.pivot.to_mm
    hz = rng.normal(0, 10, 30) * (acquisition.scan.bvalues > 0)
    seen = head - np.pad(acquisition.encoding_shifts * hz[:, None], ((0, 0), (0, 3)))
    twists, eddy = shifted_volumes(acquisition, seen)
    assert np.abs(twists - head).max() < 0.15
    np.testing.assert_allclose(eddy.harmonics(acquisition)[::3, 3], hz, atol=1.5)


@pytest.mark.parametrize("kind", ["restless", "one jump", "nodding"])
def test_real_motion_along_the_encoding_stays_motion(rng, kind):
    acquisition = acquire(make_run(shells=((0, 3), (1000, 27))))
    noise = rng.normal(size=(30, 6))
    mm = {
        "restless": noise,
        "one jump": 0.02 * noise + np.outer(np.arange(30) > 11, [0, 4, 0, 0, 0, 0]),
        "nodding": 0.02 * noise + np.outer(noise[:, 0], [0, 1, 0, 1, 0, 0]),
    }[kind]
    twists, eddy = shifted_volumes(acquisition, mm / acquisition.pivot.to_mm)
    np.testing.assert_allclose(twists * acquisition.pivot.to_mm, mm, atol=1e-6)
    assert not eddy.matrices


def test_a_slices_smooth_loss_is_corrected_but_no_dropout_lesion_or_anisotropy(rng):
    acquisition = acquire(make_run((32, 32, 12), ((0, 2), (1000, 6))))
    acquisition = replace(acquisition, pivot=replace(acquisition.pivot, radius=18))
    truth, poses = textured_ball(acquisition, rng), at_rest(acquisition)
    (clean,) = scanned(acquisition, truth, poses)
    clean += rng.normal(0, 0.01, clean.shape).astype(np.float32)
    clean[3, 5, 15:17, 15:17] *= 0.7  # too small to be a gain
    data = clean.copy()
    data[1, 6] *= np.linspace(0.7, 1.05, 32)
    (dropout,) = np.nonzero(blocks_of(acquisition)[0].shots[2] == 2 * 6 + 3)
    data[2, dropout] *= 0.5
    series, epoch = series_of(acquisition, [data]), Epoch(lm_iterations=1, slice_gains=True)

    def fitted(scanner, isotropic):
        corrected = unwarp(series, poses, None, scanner, compact=False)
        found = register(corrected, *known(acquisition), truth, epoch, DEFAULT)
        found = replace(found, isotropic=np.full(2, isotropic))
        return fit_terms(misfit_of(acquisition, found, scanner), epoch, DEFAULT)

    assert not fitted(PLAIN, True).terms
    scanner = fitted(fitted(PLAIN, False), False)
    (gains,) = scanner.terms
    assert np.argwhere(gains.slices[0].any(axis=2)).tolist() == [[1, 6]]
    corrected = unwarp(series, poses, None, scanner, compact=False).values[0]
    brain = ball(data.shape[1:], 0.6)[6]
    assert np.abs(corrected[1, 6] / clean[1, 6] - 1)[brain].mean() < 0.015


@pytest.mark.parametrize(("change", "applied"), [(0.005, False), (0.03, True)])
def test_a_receive_field_must_exceed_the_errors_of_the_prediction(rng, change, applied):
    pivot = replace(acquire(make_run()).pivot, centre=np.zeros(3), radius=30)
    scanner, volumes = rng.normal(0, 17, (3000, 3)), np.arange(3000) % 20
    head = scanner + rng.normal(0, 5, (3000, 3))
    gains = change * (scanner - head)[:, 0] / 5 + rng.normal(0, 0.002, 3000)
    precisions, folds = np.full(3000, 0.002**-2), np.arange(20) % FOLDS
    _, evidence = fit_receive_field(
        scanner, head, gains, precisions, volumes, folds, np.ones((20, 1)), pivot
    )
    assert evidence.supports() == applied


def test_the_fields_change_is_learnt_from_a_head_that_nods(rng):
    encodings = (Encoding(1, 1, 0.05), Encoding(1, -1, 0.05)) * 6
    acquisition = acquire(make_run((32, 32, 24), ((0, 2), (1000, 10)), encodings=encodings))
    acquisition = replace(acquisition, pivot=replace(acquisition.pivot, radius=18))
    truth, nods = textured_ball(acquisition, rng), rng.normal(0, 0.1, (12, 1))
    poses = exp_twist(nods * [0, 0, 0, 1, 0, 0])[acquisition.volume_of_shot]
    (clean,) = scanned(acquisition, truth, poses)
    _, weights, mask = known(acquisition)
    # Over a cavity, up to 2 Hz per degree. The signal at p comes from p - shift.
    grid = np.indices(clean.shape[1:]).astype(float)
    cavity = 110 * np.exp(-np.square(grid.T - [9, 20, 13]).sum(axis=-1).T / 50)
    data = clean.copy()
    for volume, encoding in enumerate(encodings):
        shift = cavity * -np.sin(nods[volume]) * 0.05 * encoding.sign
        source = [grid[0], grid[1] - shift, grid[2]]
        data[volume] = ndimage.map_coordinates(clean[volume], source, mode="nearest")
        data[volume] *= 1 - np.gradient(shift, axis=1)

    def corrected(acquired):
        series = series_of(acquisition, [acquired + rng.normal(0, 0.02, data.shape).astype("f4")])
        found = register(series, poses, weights, mask, truth, Epoch(lm_iterations=1), DEFAULT)
        fit = FieldChange.fit(misfit_of(acquisition, found))
        scanner = replace(PLAIN, terms=(fit.term,) * fit.evidence.supports())
        return unwarp(
            series_of(acquisition, [acquired]), poses, None, scanner, compact=False
        ).values[0]

    assert corrected(clean) is clean
    assert np.std((corrected(data) - clean)[:, mask]) < 0.5 * np.std((data - clean)[:, mask])


def test_the_terms_survive_their_files(tmp_path, rng):
    slices, maps = rng.random((30, 20, 17), np.float32), rng.random((2, 14, 14, 14), np.float32)
    terms = ReceiveField(rng.random(5)), SliceGains([slices]), FieldChange(maps)
    gains, fields = write_scanner(tmp_path, replace(PLAIN, terms=terms))
    assert list(map(type, read_gains(gains).terms)) == [ReceiveField, SliceGains]
    np.testing.assert_array_equal(read_gains(gains).term(SliceGains).slices, [slices])
    (change,) = read_terms(fields)
    np.testing.assert_array_equal(change.field_change, maps)


def test_eddy_currents_that_release_0_2_wrote_are_read(tmp_path):
    path, shift = tmp_path / "eddy.json", np.arange(6.0)[None].tolist()
    stored = {"Matrix": np.zeros((4, 3)).tolist(), "LastingShift": shift, "FieldChange": None}
    path.write_text(json.dumps(stored))
    (eddy,) = read_terms(path)
    assert {name: x.tolist() for name, x in eddy.matrices.items()} == {"long_term_shift": shift}
