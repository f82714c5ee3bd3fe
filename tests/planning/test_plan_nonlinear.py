"""What the sidecars say of the gradients' warp, and what is refused."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from coils import ROWS, write_coil
from whole_scans import simulate

from shard_nipype.io.config import load_settings
from shard_nipype.planning.plan import plan_dataset
from shard_nipype.scan import ALL_AXES

ACROSS = ((0.0, 0.0, 1.0),)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan") / "case"
    return simulate(folder, motion="still", distortion="single", anat="T1w") / "bids"


@pytest.fixture
def bids(original, tmp_path):
    return shutil.copytree(original, tmp_path / "bids")


def plan(bids, rows=ROWS, settings=None, **sidecars):
    for suffix, values in sidecars.items():
        (bids / f"{suffix}.json").write_text(json.dumps(values))
    given = {"gradient_coefficients": write_coil(bids.parent, rows)} | (settings or {})
    return plan_dataset(bids, load_settings(**given))


def codes(scan):
    return [warning.code for warning in scan.warnings]


@pytest.mark.parametrize(
    ("sidecar", "axes", "warned"),
    [
        ({"ImageType": ["ORIGINAL", "ND", "MOSAIC"]}, ALL_AXES, []),
        ({"ImageType": "ORIGINAL\\PRIMARY\\DIS2D"}, ACROSS, []),
        ({"ImageType": ["ND", "DIS2D", "DIS3D"]}, (), []),
        ({"ImageType": ["NONE"], "ImageTypeText": ["NORM", "DIS2D"]}, ACROSS, []),
        ({"NonlinearGradientCorrection": False}, ALL_AXES, []),
        ({"NonlinearGradientCorrection": True}, (), ["warp-unknown"]),
        ({"ImageType": ["ND"], "NonlinearGradientCorrection": True}, (), ["warp-unknown"]),
        ({"ImageType": ["FOUND"]}, ALL_AXES, ["warp-unknown"]),
        ({"ImageType": ["ND"], "TablePosition": [0, 0, -30]}, ALL_AXES, ["isocentre-assumed"]),
        ({"ImageType": ["ND"], "PatientPosition": "FFS"}, ALL_AXES, ["isocentre-assumed"]),
    ],
)
def test_only_what_the_scanner_has_left_is_corrected(bids, sidecar, axes, warned):
    (scan,) = plan(bids, dwi=sidecar, fieldmap={"ImageType": ["ND"]}).scans
    assert np.array_equal(np.abs(scan.nonlinearity.bent_axes), axes)
    assert codes(scan) == warned
    assert scan.nonlinearity.coefficients in scan.files


def test_each_image_has_its_own_image_type(bids):
    sagittal = {"ImageType": ["DIS2D"], "ImageOrientationPatientDICOM": [0, 1, 0, 0, 0, -1]}
    sidecars = {"dwi": {"ImageType": ["ND"]}, "fieldmap": {"ImageType": ["DIS3D"]}, "T1w": sagittal}
    (scan,) = plan(bids, settings={"output_spaces": "anat"}, **sidecars).scans
    assert scan.nonlinearity.bent_axes == ALL_AXES and scan.field.nonlinearity.bent_axes == ()
    assert np.array_equal(np.abs(scan.anatomy.nonlinearity.bent_axes), [[1, 0, 0]])


def test_the_image_type_can_be_given_and_is_ignored_without_coefficients(bids):
    (scan,) = plan(bids, settings={"metadata": [{"ImageType": "DIS3D"}]}).scans
    assert scan.nonlinearity.bent_axes == () and not scan.warnings
    (scan,) = plan_dataset(bids, load_settings()).scans
    assert scan.nonlinearity is scan.field.nonlinearity is None and not scan.warnings


def test_a_file_that_lacks_an_axis_is_doubted(bids):
    stated = {"metadata": [{"ImageType": "ND"}]}
    assert codes(plan(bids, ROWS[:7], stated).scans[0]) == ["coil-incomplete"]


def test_another_vendors_scan_is_refused(bids):
    (refusal,) = plan(bids, dwi={"Manufacturer": "GE MEDICAL SYSTEMS"}).refused
    assert "scanner of GE" in refusal.problems[0]


def test_a_missing_file_is_refused(bids):
    (refusal,) = plan(bids, settings={"gradient_coefficients": bids / "{subject}.grad"}).refused
    assert "01.grad: does not exist" in refusal.problems[0]


def test_a_scan_far_from_the_isocentre_is_refused(bids):
    (path,) = bids.glob("sub-01/dwi/*.nii.gz")
    image = nib.load(path)
    far = nib.affines.from_matvec(np.eye(3), [0, 0, 400]) @ image.affine
    nib.save(nib.Nifti1Image(image.get_fdata(dtype="f4"), far), path)
    (refusal,) = plan(bids, dwi={"ImageType": ["ND"]}).refused
    assert any("origin is still the isocentre" in problem for problem in refusal.problems)
