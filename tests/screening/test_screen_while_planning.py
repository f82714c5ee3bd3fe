"""What planning asks of the images: whether runs may be merged, and what a zero vector means."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from bids_files import beside, only_scan, plan, said, save

from shard_nipype.io.images import read_series
from shard_nipype.screening import screen_scan


@pytest.fixture
def angled(test_data, tmp_path):
    """The second of two real runs that merge, in a dataset that may be changed."""
    shutil.copytree(
        test_data / "scans/sub-angled/dwi",
        tmp_path / "sub-angled/dwi",
        copy_function=shutil.copyfile,
    )
    (tmp_path / "sub-angled/dwi").chmod(0o755)
    return tmp_path / "sub-angled/dwi/sub-angled_acq-oblique_dwi.nii.gz"


def change(path, spoil):
    image = nib.load(path)
    data = image.get_fdata(dtype=np.float32)
    spoil(data)
    save(path, data, image.affine, **json.loads(beside(path, ".json").read_text()))


def spherical(data):
    mean = data[..., 1:].mean(axis=3, keepdims=True)
    data[..., 1:] = np.abs(mean + np.random.default_rng(0).normal(0, 5, data[..., 1:].shape))


def planar(data):
    data[..., 1:] = np.abs(1.5 * data[..., 1:].mean(axis=3, keepdims=True) - 0.5 * data[..., 1:])


def half_the_bvalue(data):
    data[..., 1:] = np.sqrt(data[..., 1:] * data[..., :1])


def fluid_suppressed(data):
    tissue = data[..., 1:].mean(axis=3)
    data[..., 0] = np.minimum(data[..., 0], 4 * tissue)


@pytest.mark.parametrize("spoil", [spherical, planar, half_the_bvalue, fluid_suppressed])
def test_runs_that_measure_different_things_stay_apart(angled, tmp_path, spoil):
    change(angled, spoil)
    scans = plan(tmp_path).scans
    assert {x.name for x in scans} == {"sub-angled_acq-oblique", "sub-angled_acq-ortho"}
    assert all(said(scan.warnings, angled.name, "the same thing") for scan in scans)


def other_gain(data):
    data *= 3


def blank_unweighted(data):
    data[..., 0] = 0


def lost_shots(data):
    data[:, :, ::3, 1::2] *= 0.2


def coil_normalised(data):
    offsets = np.indices(data.shape[:3]).T / data.shape[:3] - 0.5
    data *= np.exp(-8 * np.sum(offsets**2, axis=-1)).T[..., None]


@pytest.mark.parametrize("spoil", [other_gain, coil_normalised, blank_unweighted, lost_shots])
def test_runs_with_a_mishap_still_merge(angled, tmp_path, spoil):
    change(angled, spoil)
    assert len(only_scan(tmp_path).runs) == 2


@pytest.mark.parametrize("slip", ["one", "shifted", "reversed"])
def test_an_unweighted_volume_with_a_bvalue_is_no_trace_image(simulated, tmp_path, slip):
    root = shutil.copytree(simulated(), tmp_path / "bids")
    truth, path = only_scan(root), root / "sub-01/dwi/sub-01_dwi.bval"
    bvalues = {
        "one": np.where(np.arange(40) == 10, 1500, truth.bvalues),
        "shifted": np.roll(truth.bvalues, 1),
        "reversed": truth.bvalues[::-1],
    }[slip]
    np.savetxt(path, bvalues[None])
    scan = only_scan(root)
    assert said(scan.warnings, "as bright as b=0")
    scan = screen_scan(scan, [read_series(scan.runs[0])])
    assert scan.runs == truth.runs and not scan.unusable_volumes


def test_a_real_trace_image_is_still_left_out(angled, tmp_path):
    def to_trace(data):
        data[..., -1] = data[..., 1:].mean(axis=3)

    change(angled, to_trace)
    vectors = np.loadtxt(beside(angled, ".bvec"))
    vectors[:, [0, -1]] = [[1, 0], [0, 0], [0, 0]]  # as Philips has it
    np.savetxt(beside(angled, ".bvec"), vectors)
    scan = only_scan(tmp_path)
    assert len(scan.bvalues) == 41 and said(scan.warnings, "volume 20", "trace image")


@pytest.mark.parametrize(("correlation", "scans"), [(-0.22, 1), (-0.7, 2)])
def test_opposite_distortions_do_not_pass_for_an_inverted_contrast(
    simulated, monkeypatch, correlation, scans
):
    monkeypatch.setattr("shard_nipype.screening.contrast._correlation", lambda *_: correlation)
    assert len(plan(simulated(distortion="runs")).scans) == scans
