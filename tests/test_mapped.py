"""Releasing the pages of a mapped file loses nothing."""

import sys
from pathlib import Path

import numpy as np
import pytest

from shard_nipype.mapped import release


@pytest.mark.parametrize("mode", ["r+", "c", None])
def test_what_was_written_stays(tmp_path, mode):
    np.save(tmp_path / "a.npy", np.zeros((5, 60, 70), np.float32))
    array = np.asarray(np.load(tmp_path / "a.npy", mmap_mode=mode)).transpose(0, 2, 1)
    array[...] = expected = np.random.default_rng(0).random(array.shape, np.float32)
    for part in (*array, array[::-1], array[:0]):
        release(part)
    np.testing.assert_array_equal(array, expected)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_pages_no_longer_count(tmp_path):
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    np.save(tmp_path / "a.npy", np.ones((4, 2**22), np.float32))
    array = np.asarray(np.load(tmp_path / "a.npy", mmap_mode="r"))
    assert array.all()
    before = resident()
    release(array[1:3])
    assert before - resident() > 0.4 * array.nbytes
