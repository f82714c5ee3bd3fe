"""Inputs of absurd size are refused while planning, and at once."""

import gzip
import os

import numpy as np
import pytest
from bids_files import AFFINE, add_run, beside, scan_of

from shard_nipype.errors import InputError
from shard_nipype.io.images import read_image

LONG = 200_000  # characters: a reader that is quadratic in them takes minutes


@pytest.mark.parametrize("factors", [(1e-3,) * 3, (1e3,) * 3, (10,) * 3, (1, 1, 1e3), (1e-3, 1, 1)])
def test_voxel_sizes_in_a_wrong_unit_are_refused(tmp_path, factors):
    with pytest.raises(ValueError, match=r"sub-01_dwi.nii.gz: .* unit is probably wrong"):
        scan_of(add_run(tmp_path, affine=AFFINE * [*factors, 1]))


@pytest.mark.parametrize("sizes", [(0.1, 0.1, 0.5), (0.9, 0.9, 7.5), (5, 5, 10)])
def test_unusual_but_real_voxel_sizes_pass(tmp_path, sizes):
    run = scan_of(add_run(tmp_path, affine=np.diag([*sizes, 1]), SliceThickness=None)).runs[0]
    assert np.diag(run.affine)[:3] == pytest.approx(sizes)


def test_very_long_lines_are_refused(tmp_path):
    lines = [
        "1" * LONG,
        "1" * LONG + " 2, x",
        "1" * LONG + "x",
        "1." + "1" * LONG + "e, 1 2",
        "1" + " " * LONG + "x,",
        "1 #" + "A" * LONG,
        "1," * LONG + " 1 2",
        "1000 " * LONG,
    ]
    image = add_run(tmp_path)
    for line in lines:
        beside(image, ".bval").write_text(line)
        with pytest.raises(ValueError, match=r"sub-01_dwi\.bval"):
            scan_of(image)


@pytest.mark.parametrize("within", [False, True], ids=["after the stream", "within it"])
def test_gigabytes_of_zeros_after_a_compressed_image_are_not_read(tmp_path, within):
    image = add_run(tmp_path)
    if within:
        image.write_bytes(image.read_bytes() + gzip.compress(bytes(2**24)) * 1280)
    else:
        os.truncate(image, 20 * 2**30)
    with pytest.raises(InputError, match="more than the image that its header describes"):
        read_image(scan_of(image).runs[0].image)


def test_those_after_a_plain_image_do_no_harm(tmp_path):
    image, plain = add_run(tmp_path), tmp_path / "plain.nii"
    plain.write_bytes(gzip.decompress(image.read_bytes()))
    os.truncate(plain, 20 * 2**30)
    np.testing.assert_array_equal(read_image(plain)[0], read_image(image)[0])
