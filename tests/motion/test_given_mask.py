"""A mask from the user is judged against the images."""

import numpy as np
import pytest
from scipy import ndimage
from small_heads import codes, corrected, still_head

from shard_nipype.errors import InputError
from shard_nipype.preprocessing.mask import brain_mask


@pytest.fixture(scope="module")
def brain():
    head = still_head("micro")
    shells = np.unique(head["bvals"])
    means = [head["data"][..., head["bvals"] == b].mean(axis=3).T for b in shells]
    return brain_mask(np.array(means), shells, (4, 4, 4)).T


def test_an_inverted_mask_is_refused(brain):
    with pytest.raises(InputError, match="mask: is inverted"):
        corrected("micro", mask=~brain)


def test_a_mask_in_another_space_is_refused(brain):
    with pytest.raises(InputError, match=r"mask: leaves out .* world space"):
        corrected("micro", mask=ndimage.shift(brain, (4, 5, 3), order=0))


def test_a_displaced_mask_is_the_first_warning(brain):
    result = corrected("micro", mask=ndimage.shift(brain, (0, 3, 0), order=0))
    assert codes(result)[0] == "mask-displaced"


@pytest.mark.parametrize("change", [np.copy, ndimage.binary_erosion, ndimage.binary_dilation])
def test_tight_and_generous_masks_pass(brain, change):
    assert not [code for code in codes(corrected("micro", mask=change(brain))) if "mask" in code]
