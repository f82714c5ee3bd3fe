"""From blocks to pixels."""

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from shard_nipype.scanner.blocks import spline_matrix


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 6, 20, 80])
def test_the_spline_is_scipys(count):
    nodes, pixels = 4 * np.arange(count) + 1.5, np.arange(4 * count)
    spline = make_interp_spline(nodes, np.eye(count), min(3, count - 1))
    expected = spline(pixels.clip(nodes[0], nodes[-1]))
    np.testing.assert_allclose(spline_matrix(nodes, pixels), expected, atol=1e-12)
