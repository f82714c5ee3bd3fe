"""Inputs of absurd size are refused while planning, and at once."""

import numpy as np
import pytest
from bids_files import AFFINE, add_run, beside, scan_of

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
