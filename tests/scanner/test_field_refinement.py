"""Refining an estimated field during the epochs."""

import numpy as np
from scenes import EXACT, acquire, known, make_run, scanned, series_of, textured_ball

from shard_nipype.geometry.poses import exp_twist
from shard_nipype.geometry.resampling import Image, resample
from shard_nipype.scan import Encoding
from shard_nipype.scanner.b0 import B0Field, refined_field
from shard_nipype.scanner.field_change import tilts


def test_a_refined_field_keeps_its_place_and_the_tilt_at_which_it_was_found():
    encodings = tuple(Encoding(1, (-1) ** n, 0.05) for n in range(10))
    acquisition = acquire(make_run((20, 22, 16), encodings=encodings))
    grid, (poses, weights, mask) = acquisition.grid, known(acquisition)
    truth = textured_ball(acquisition, np.random.default_rng(0))
    series = series_of(acquisition, scanned(acquisition, truth, poses))
    ramp = np.broadcast_to(np.linspace(-20, 20, 22, dtype=np.float32)[:, None], grid.shape)
    b0 = B0Field(Image(ramp, grid.affine), exp_twist(np.array([0, 1, 0, 0.15, 0, 0])))
    refined = refined_field(series, b0, poses, weights, mask, truth, EXACT)
    assert refined.refined
    np.testing.assert_allclose(tilts(poses, refined), tilts(poses, b0))
    before, after = (resample(Image(x.hz.values, x.affine), grid)[mask] for x in (b0, refined))
    np.testing.assert_allclose(after, before, atol=0.5)
