"""From a dataset to its field: each kind of evidence, sound and faulty, on an analytic head."""

import json
import shutil
from itertools import takewhile

import nibabel as nib
import numpy as np
import pytest
from analytic_head import depth, distorted, field, grid, head, moved, noisy, rigid
from bids_files import add_run, beside, only_scan, save

from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.io.config import load_settings
from shard_nipype.pipeline import table
from shard_nipype.pipeline.loading import given_values
from shard_nipype.pipeline.step import Stage, run_in_memory
from shard_nipype.scanner.blocks import blocks_of
from shard_nipype.scanner.run_shading import RunShading
from shard_nipype.scanner.term import Scene

AFFINE, POINTS = grid((26, 36, 30))
BRAIN, HZ = depth(POINTS) > 0, field(POINTS)
READOUT, BVALUES = 0.05, [0, *[1000] * 6]
SHADING = np.exp(0.2 * POINTS[1] / 60 + 0.25 * np.sum(POINTS**2, axis=0) / 55**2)
NOISE = np.random.default_rng(0).uniform(-200, 200, HZ.shape)


def add_scan(root, name="sub-01", sign=-1, hz=field, gain=1, **keys):
    stated = {"PhaseEncodingDirection": "j" + "-" * (sign < 0), "TotalReadoutTime": READOUT}
    keys = stated | {"SliceTiming": None, "MultibandAccelerationFactor": None} | keys
    path = add_run(root, name, BVALUES, shape=HZ.shape[::-1], SliceThickness=4.5, **keys)
    shift = sign * READOUT * AFFINE[:3, 1]
    b0, weighted = (gain * distorted(POINTS, shift, None, x, hz) for x in ("b0", "weighted"))
    images = [noisy(weighted if b else b0, seed=n + 9 * (sign > 0)) for n, b in enumerate(BVALUES)]
    return save(path, np.transpose(images), AFFINE)


def add_map(root, values=HZ, name="sub-01", magnitude=True, **keys):
    if magnitude:
        image = noisy(head(POINTS, "gradient echo", scalp=True))
        save(root / f"sub-01/fmap/{name}_magnitude.nii.gz", image.T, AFFINE)
    keys = keys or {"IntendedFor": "dwi/sub-01_dwi.nii.gz"}
    return save(root / f"sub-01/fmap/{name}_fieldmap.nii.gz", values.T, AFFINE, Units="Hz", **keys)


def add_reversed(root):
    keys = {"PhaseEncodingDirection": "j", "TotalReadoutTime": READOUT}
    image = noisy(distorted(POINTS, READOUT * AFFINE[:3, 1]))
    path = root / "sub-01/fmap/sub-01_dir-PA_epi.nii.gz"
    save(path, image.T, AFFINE, IntendedFor="dwi/sub-01_dwi.nii.gz", **keys)


def add_anatomy(root, lesion=False):
    affine, points = grid((44, 56, 50), (3, 3, 3))
    there = moved(rigid((3, -4, 2), (4, 2, -5)), points)
    image = head(there, "gradient echo", scalp=True) * np.exp(there[0] / 300)
    if lesion:
        image[np.linalg.norm(there.T - (15, 10, 0), axis=-1).T < 14] *= 0.3
    save(root / "sub-01/anat/sub-01_T1w.nii.gz", noisy(image).T, affine)


class Found:
    """The values before the first epoch."""

    def __init__(self, root, **options):
        options |= {"denoise_method": "none", "unringing_method": "none"}
        scan, settings = only_scan(root, **options), load_settings(**options)
        steps = takewhile(lambda x: not isinstance(x, Stage), table.correction(scan, settings))
        keep = "acquisition", "field", "field_check", "mask", "scanner", "poses"
        vars(self).update(run_in_memory(list(steps), given_values(scan), settings, keep=keep))
        self.grid = self.acquisition.grid
        self.codes = [x.code for x in self.field_check.warnings] if self.field_check else []

    def error(self, truth=HZ, run=0):
        """In the brain, in Hz."""
        return (self.field.of_run(run).on(self.grid) - truth[self.grid.box])[BRAIN[self.grid.box]]


def test_a_sound_map_is_kept_as_it_is(tmp_path):
    add_scan(tmp_path), add_map(tmp_path)
    found = Found(tmp_path)
    assert not found.codes and np.allclose(found.field.hz.values, HZ, atol=1e-4)
    check = found.field_check
    assert check.against == "sub-01_magnitude.nii.gz" and check.uncovered == 0
    assert check.left < 0.7 and check.left_if_reversed > 1.2


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (np.where(depth(POINTS) > -3, HZ, NOISE), []),
        (np.where(depth(POINTS) > -3, HZ + 70, NOISE), ["field-constant"]),
        (HZ - 25, ["field-constant"]),
        (np.where(depth(POINTS) > -3, (HZ + 220) % 120 - 60, 0.3 * NOISE), ["field-constant"]),
    ],
    ids=["noise around", "noise and a constant", "a constant", "wraps, noise and a constant"],
)
def test_a_flawed_map_gives_the_field_and_leaves_the_head_in_place(tmp_path, values, codes):
    add_scan(tmp_path), add_map(tmp_path, values)
    found = Found(tmp_path)
    assert found.codes == codes
    assert np.sqrt(np.mean(found.error() ** 2)) < 2


def test_a_true_constant_stays(tmp_path):
    add_scan(tmp_path, hz=lambda points: field(points) + 35), add_map(tmp_path, HZ + 35)
    found = Found(tmp_path)
    assert not found.codes and np.allclose(found.field.hz.values, HZ + 35, atol=1e-4)


@pytest.mark.parametrize(
    ("values", "magnitude", "code", "words"),
    [
        (-HZ, True, "field-contradicted", "the sign of"),
        (-HZ, False, "field-contradicted", "T1w"),
        (2 * np.pi * HZ / 2, True, "field-contradicted", "units"),
        (HZ[::-1, ::-1], True, "field-contradicted", "not applied"),
        (400 * noisy(head(POINTS)), False, "field-is-image", "image of the head"),
        (60 * HZ, False, "field-folds", "fold"),
    ],
    ids=["sign", "sign, by the anatomy", "scale", "another field", "an image", "absurd"],
)
def test_a_harmful_map_is_not_applied(tmp_path, values, magnitude, code, words):
    add_scan(tmp_path), add_map(tmp_path, values, magnitude=magnitude), add_anatomy(tmp_path)
    found = Found(tmp_path)
    assert found.field is None and found.field_check.source == "none"
    assert found.codes[-1] == code and words in found.field_check.warnings[-1]


def test_half_a_field_is_applied_and_doubted(tmp_path):
    add_scan(tmp_path), add_map(tmp_path, HZ / 2)
    found = Found(tmp_path)
    assert found.field and found.codes == ["field-scale"]


def test_the_encodings_replace_a_harmful_map(tmp_path):
    add_scan(tmp_path), add_map(tmp_path, -HZ), add_reversed(tmp_path)
    found = Found(tmp_path)
    assert found.codes == ["field-contradicted"] and found.field_check.source == "estimated"
    assert found.error().std() < 0.15 * HZ[BRAIN].std()


@pytest.mark.parametrize(("other", "most"), [("encodings", 0.2), ("anatomy", 0.6)])
def test_other_evidence_completes_a_map(tmp_path, other, most):
    add_scan(tmp_path), add_map(tmp_path, np.where(POINTS[2] > 5, HZ, 0))
    alone = Found(tmp_path)
    assert alone.codes == ["field-incomplete"]
    assert alone.field_check.uncovered == pytest.approx(np.mean(POINTS[2][BRAIN] < 0), abs=0.1)
    add_reversed(tmp_path) if other == "encodings" else add_anatomy(tmp_path)
    found = Found(tmp_path, field_from_anat=other == "anatomy")
    assert found.codes == ["field-completed"]
    assert found.error().std() < most * alone.error().std()


def test_anatomy_gives_the_field_from_the_axis_alone(tmp_path):
    unsigned = {"PhaseEncodingDirection": None, "TotalReadoutTime": None, "PhaseEncodingAxis": "j"}
    add_scan(tmp_path, sign=1, **unsigned), add_anatomy(tmp_path, lesion=True)
    found = Found(tmp_path, field_from_anat=True)
    assert found.codes == ["field-from-anatomy"] and found.acquisition.scan.field.nominal
    sign = found.acquisition.scan.runs[0].encodings[0].polarity
    assert found.error(sign * HZ).std() < 0.4 * HZ[BRAIN].std()


def test_the_storage_order_does_not_change_the_field_from_anatomy(tmp_path):
    path = add_scan(tmp_path)
    add_anatomy(tmp_path)
    first = Found(tmp_path, field_from_anat=True)
    nib.save(nib.load(path).as_reoriented([[1, -1], [0, -1], [2, -1]]), path)
    sidecar = beside(path, ".json")
    sidecar.write_text(sidecar.read_text().replace('"j-"', '"i"'))
    other = Found(tmp_path, field_from_anat=True)
    change = (other.field.on(first.grid) - first.field.on(first.grid))[first.mask]
    assert change.std() < 0.15 * HZ[BRAIN].std()


def test_anatomy_leaves_an_undistorted_scan_alone(tmp_path):
    add_scan(tmp_path, hz=lambda points: 0 * points[0]), add_anatomy(tmp_path, lesion=True)
    found = Found(tmp_path, field_from_anat=True)
    assert found.field is None and found.codes == ["field-not-found"]


def test_each_shim_keeps_its_field(tmp_path):
    def later(points):
        return field(points) + 0.3 * points[1] - 0.2 * points[2]

    for run, hz in enumerate((field, later), start=1):
        add_scan(tmp_path, f"sub-01_run-{run}", hz=hz, B0FieldSource=f"shim{run}")
        add_map(tmp_path, hz(POINTS), f"sub-01_run-{run}", B0FieldIdentifier=f"shim{run}")
    found = Found(tmp_path)
    assert not found.codes and not found.scanner.terms
    assert found.error().std() < 1.5 and found.error(later(POINTS), run=1).std() < 2


@pytest.mark.parametrize("sign", [-1, 1], ids=["alike", "opposite"])
def test_runs_are_matched_in_shading(tmp_path, sign):
    add_scan(tmp_path, "sub-01_run-1"), add_scan(tmp_path, "sub-01_run-2", sign, gain=SHADING)
    found = Found(tmp_path)
    scene, blocks = Scene(found.acquisition, found.poses), blocks_of(found.acquisition)
    first, second = (found.scanner.term(RunShading).block_gains(scene, x)(0) for x in blocks)
    logs = Image(blocks[1].enlarged(second), blocks[1].stack.window.affine)
    error = (resample(logs, found.grid) - np.log(SHADING)[found.grid.box])[BRAIN[found.grid.box]]
    assert not first.any() and error.std() < 0.3 * np.log(SHADING)[BRAIN].std()
    assert sign < 0 or found.error().std() < 0.25 * HZ[BRAIN].std()


def test_a_real_phase_difference_and_t1w_give_the_field_of_opposite_runs(test_data, tmp_path):
    """The phase difference has another shim, and the T1w is alone."""
    copy = {"copy_function": shutil.copyfile, "dirs_exist_ok": True}
    shutil.copytree(test_data / "scans/sub-siemens", tmp_path / "pair/sub-siemens", **copy)
    shutil.copytree(test_data / "anatomy", tmp_path / "one", **copy)
    pair, anatomical = Found(tmp_path / "pair"), Found(tmp_path / "one", field_from_anat=True)
    path = beside(next(tmp_path.glob("one/*/fmap/*phasediff.nii.gz")), ".json")
    link = {"IntendedFor": "dwi/sub-siemens_dir-AP_dwi.nii.gz"}
    path.write_text(json.dumps(json.loads(path.read_text()) | link))
    measured = Found(tmp_path / "one")
    assert not pair.codes and not measured.codes and measured.field_check.left < 0.9

    run = ["dir-AP" in each.image.name for each in pair.acquisition.scan.runs].index(True)
    pose = pair.poses[pair.acquisition.run_of_shot == run][0]
    truth = Image(pair.field.hz.values, np.linalg.solve(pose, pair.field.affine))
    for found, most in ((measured, 0.4), (anatomical, 0.6)):
        brain = found.mask
        expected = resample(truth, found.grid, mode="nearest")[brain]
        left = np.std(found.field.on(found.grid)[brain] - expected) / expected.std()
        print(f"{found.field_check.source}: {left:.2f} of the field's deviation is left")
        assert left < most
