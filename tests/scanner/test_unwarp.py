"""Unwarping."""

import numpy as np
import pytest
from scenes import (
    acquire,
    at_rest,
    make_run,
    series_of,
)

from shard_nipype.geometry.resampling import Image
from shard_nipype.scan import Encoding
from shard_nipype.scanner.b0 import B0Field
from shard_nipype.scanner.term import Scanner, Scene
from shard_nipype.scanner.unwarp import Unwarper, unwarp


@pytest.mark.parametrize(("axis", "sign"), [(0, 1), (0, -1), (1, 1), (1, -1)])
def test_unwarping_follows_the_convention_and_moves_the_field_with_the_head(axis, sign):
    acquisition = acquire(make_run((40, 40, 4), encodings=(Encoding(axis, sign, 0.05),) * 10))
    index = np.indices((4, 40, 40))[2 - axis].astype(np.float32)
    field = B0Field(Image(4 * (index - 15), acquisition.grid.affine), np.eye(4))
    poses = at_rest(acquisition)
    poses[:, :3, 3] = 2 * acquisition.grid.affine[:3, axis]  # the field is met two voxels on

    def head(position):
        return np.exp(-(((position - 19) / 4) ** 2))

    # Signal from p lands at p + slope (p - 13), and is spread thinner by 1 + slope.
    slope = sign * 0.05 * 4
    distorted = head((index + 13 * slope) / (1 + slope)) / (1 + slope)
    series = series_of(acquisition, [np.tile(distorted, (10, 1, 1, 1))])
    found, _ = Unwarper(Scene(acquisition, poses, field), Scanner(np.ones(1))).unwarp(series, 0)
    np.testing.assert_allclose(found, head(index), atol=0.01)


def test_a_squashed_region_counts_less_where_another_encoding_has_it():
    encodings = (Encoding(1, 1, 0.05), Encoding(1, -1, 0.05)) * 5
    acquisition = acquire(make_run((8, 20, 4), encodings=encodings))
    ramp = 10 * (np.indices((4, 20, 8))[1].astype(np.float32) - 10)
    field = B0Field(Image(ramp, acquisition.grid.affine), np.eye(4))
    unwarper = Unwarper(Scene(acquisition, at_rest(acquisition), field), Scanner(np.ones(1)))
    series = series_of(acquisition, [np.ones((10, 4, 20, 8), np.float32)])
    stretched, squashed = (unwarper.unwarp(series, v)[1] for v in (0, 1))
    assert (stretched[2, 10, 4], squashed[2, 10, 4]) == (255, 64)
    assert stretched[2, 0, 4] == 0  # that signal landed outside the field of view


def test_missing_samples_keep_no_weight_where_unwarping_takes_them():
    acquisition = acquire(make_run((8, 20, 4), encodings=(Encoding(1, 1, 0.05),) * 10))
    uniform = B0Field(Image(np.full((4, 20, 8), 60.0), acquisition.grid.affine), np.eye(4))
    given = np.full((10, 4, 20, 8), 255, np.uint8)
    given[0, 1, 10, 4] = 0
    series = series_of(acquisition, [np.ones(given.shape, np.float32)], [[given]])
    _, weights = Unwarper(
        Scene(acquisition, at_rest(acquisition), uniform), Scanner(np.ones(1))
    ).unwarp(series, 0)
    assert np.argwhere(weights[:, :17] < 255).tolist() == [[1, row, 4] for row in (6, 7, 8)]


@pytest.mark.parametrize("weight", [0, 255])
def test_one_huge_voxel_does_not_set_the_scale_of_the_unwarped_copy(weight):
    acquisition = acquire(make_run((16, 40, 8)))
    field = B0Field(Image(np.full((8, 40, 16), 20.0), acquisition.grid.affine), np.eye(4))
    data = np.random.default_rng(0).uniform(1, 2, (10, 8, 40, 16)).astype(np.float32)
    given = np.full(data.shape, 255, np.uint8)
    data[0, 0, 9, 3], given[0, 0, 9, 3] = 1e9, weight
    series = series_of(acquisition, [data], [[given]])
    found = unwarp(series, at_rest(acquisition), field, Scanner(np.ones(1))).read(
        0, np.arange(1, 8)
    )
    np.testing.assert_allclose(found[:, :-1], data[0, 1:, 1:], atol=1e-3)
