"""Colours and ticks against Matplotlib's."""

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from shard_nipype.reports.charts import ticks_within
from shard_nipype.reports.colours import coloured


@pytest.mark.parametrize("name", ["gray", "magma", "RdBu_r", "OrRd_r"])
def test_colours(name):
    values = np.r_[np.linspace(-0.1, 1.1, 2000), 0, 1, np.nan, np.inf]
    expected = colormaps[name](values, bytes=True)[:, :3].astype(int)
    assert np.abs(coloured(values, 0, 1, name) - expected).max() <= 1  # as it rounds down


def test_ticks():
    rng = np.random.default_rng(0)
    ranges = np.sort(rng.standard_normal((300, 2))) * 10 ** rng.uniform(-5, 5, (300, 1))
    cases = [(*ends, most, False) for ends in ranges for most in (4, 5, 7)]
    cases += [(0, last, most, True) for last in (0.4, *range(1, 400)) for most in (5, 16)]
    cases += [(0.5, epochs + 0.5, 10, True) for epochs in range(2, 60)]
    cases += [(0, bvalue, 4, False) for bvalue in range(100, 10_000, 100)]
    for low, high, most, whole in cases:
        ticks = MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high)
        slack = 1e-9 * (high - low)
        expected = ticks[(low - slack <= ticks) & (ticks <= high + slack)]
        assert ticks_within(low, high, most, whole=whole) == pytest.approx(expected, abs=slack)
