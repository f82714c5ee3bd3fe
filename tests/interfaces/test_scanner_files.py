"""Each term reaches the unwarping through its file, whichever others the scanner has."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scenes import acquire, at_rest, make_run, series_of

from shard_nipype.geometry.poses import exp_twist
from shard_nipype.interfaces import Unwarp
from shard_nipype.io.images import write_image
from shard_nipype.io.scan_files import write_acquisition
from shard_nipype.io.scanner_files import write_scanner
from shard_nipype.io.shot_files import write_poses
from shard_nipype.scanner.drift import FrequencyDrift
from shard_nipype.scanner.eddy import EddyCurrents
from shard_nipype.scanner.field_change import FieldChange
from shard_nipype.scanner.term import Scanner
from shard_nipype.scanner.unwarp import unwarp


@pytest.mark.parametrize(
    "term",
    [
        FrequencyDrift(np.array([[8.0, 2]])),
        FieldChange(np.full((2, 14, 14, 14), 0.5, np.float32)),
        EddyCurrents(long_term_shift=np.full((1, 6), 9.0)),
    ],
    ids=lambda term: type(term).__name__,
)
def test_a_field_is_applied_when_it_is_the_only_one(tmp_path, term):
    rng, run = np.random.default_rng(0), make_run((12, 12, 6))
    acquisition = acquire(run)
    values = rng.uniform(1, 2, (10, *run.stack_shape)).astype(np.float32)
    poses = exp_twist(np.array([0, 0, 0, 0.1, 0, 0])) @ at_rest(acquisition)
    scanner = replace(Scanner(np.ones(1)), terms=(term,))
    write_image(tmp_path / "dwi.nii", values.T, np.array(run.affine))
    step = Unwarp(
        in_file=str(tmp_path / "dwi.nii"),
        acquisition_file=write_acquisition(tmp_path / "acquisition.json", acquisition),
        poses_file=write_poses(tmp_path / "poses.tsv", acquisition, poses),
        eddy_file=write_scanner(tmp_path, scanner)[1],
    )
    found = nib.load(step.run(cwd=tmp_path).outputs.out_file).get_fdata().T
    expected = unwarp(series_of(acquisition, [values]), poses, None, scanner, compact=False)
    np.testing.assert_allclose(found, expected.values[0], atol=1e-4)
    assert np.abs(found - values).mean() > 0.01
