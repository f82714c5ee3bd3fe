"""MRtrix3's format, against what `mrconvert` writes and `mrinfo` reads."""

import gzip
import json
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shard_nipype.errors import InputError
from shard_nipype.io.headers import read_header
from shard_nipype.io.images import read_image, read_volumes

SHAPE = (9, 10, 12, 8)


def mrtrix3(command):
    words = [*command.split(), "-quiet", "-force", "-nthreads", "0"]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


def write_nifti(layout="LPS", **sidecar):
    """A tilted dwi.nii of whole numbers, with its gradients and sidecar."""
    rng = np.random.default_rng(0)
    affine = np.eye(4)
    for axis, code in enumerate(layout):
        world, positive = divmod("LRPAIS".index(code), 2)
        affine[:3, axis] = np.eye(3)[world] * (2 + axis / 2) * (1 if positive else -1)
    affine[:3] = Rotation.from_rotvec([0.2, -0.1, 0.15]).as_matrix() @ affine[:3]
    affine[:3, 3] = 5, -7, 11
    image = nib.Nifti1Image(rng.integers(1, 100, SHAPE).astype(np.float32), affine)
    nib.save(image, "dwi.nii")
    vectors = rng.normal(size=(3, 8))
    np.savetxt("dwi.bvec", vectors / np.linalg.norm(vectors, axis=0) * (np.arange(8) > 0))
    np.savetxt("dwi.bval", [[0] + [1000] * 7])
    stated = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05, "SliceThickness": 2.5}
    stated["SliceTiming"] = (np.array([0, 3, 1, 4, 2, 5] * 2) / 10).tolist()
    Path("dwi.json").write_text(json.dumps(stated | sidecar))
    return image


@pytest.fixture(autouse=True)
def here(mrtrix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["dwi.mif", "dwi.mif.gz"])
@pytest.mark.parametrize(
    "options",
    [
        "",
        "-strides 2,3,4,1 -datatype float64be",
        "-strides -3,1,-2,-4 -datatype int16le -scaling 3,0.5",
        "-strides 4,-1,3,2 -datatype uint8",
        "-strides -2,-3,1,4 -datatype uint32be",
        "-datatype int64 -config RealignTransform 0",
    ],
)
def test_any_strides_and_type_give_the_same_image(name, options):
    expected = nib.as_closest_canonical(write_nifti("PIR"))
    mrtrix3(f"mrconvert dwi.nii {name} {options}")
    values, affine = read_image(Path(name))
    np.testing.assert_array_equal(values, expected.get_fdata())
    np.testing.assert_allclose(affine, expected.affine, atol=1e-4)
    np.testing.assert_array_equal(read_volumes(Path(name), [5, 2]), values[..., [5, 2]])


@pytest.mark.parametrize("name", ["mask.mif", "mask.mif.gz"])
def test_a_mask_of_single_bits(name):
    expected = nib.as_closest_canonical(write_nifti()).get_fdata()[:7, :9, :11, 0] > 50.5
    mrtrix3(
        "mrconvert dwi.nii b0.mif -coord 0 0:6 -coord 1 0:8 -coord 2 0:10 -coord 3 0 -axes 0,1,2"
    )
    mrtrix3(f"mrthreshold b0.mif {name} -abs 50.5")
    assert mrtrix3(f"mrinfo {name} -datatype").strip() == "Bit"
    np.testing.assert_array_equal(read_image(Path(name))[0], expected)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"dim: 9,", b"dim: x,", "damaged header"),
        (b"dim: 9,", b"dim: 0,", "no voxels"),
        (b"dim: 9,", b"dim: 99,", "truncated"),
        (b"dim: 9,", b"dim: 9999999,", "limit"),
        (b"layout: -0", b"layout: -1", "each axis once"),
        (b"vox: 2,", b"vox: nan,", "no usable voxel-to-world"),
        (b"Float32LE", b"CFloat32LE", "real numbers"),
        (b"Float32LE", b"Float33", "damaged header"),
        (b"transform:", b"moved:", "has no transform"),
        (b"file: .", b"file: dwi.dat", "in another file"),
        (b"\nEND\n", b"\n", "no END"),
    ],
)
def test_a_damaged_header_is_named(old, new, words):
    write_nifti()
    mrtrix3("mrconvert dwi.nii dwi.mif")
    content = Path("dwi.mif").read_bytes()
    assert old in content
    Path("bad.mif.gz").write_bytes(gzip.compress(content.replace(old, new)))
    with pytest.raises(InputError, match=f"^bad.mif.gz: .*{words}"):
        read_header("bad.mif.gz")
