"""Keeps a large mapped file from counting as a process's memory once it has been read."""

import mmap

import numpy as np
from numpy.lib.array_utils import byte_bounds


def release(part: np.ndarray) -> None:
    """Unmap the pages of this part of a file. They come back if it is read again.

    Any other array is left alone, as is one whose changes are private to the process.
    """
    whole = part
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    if not (isinstance(whole, np.memmap) and whole.mode != "c" and hasattr(mmap, "MADV_DONTNEED")):
        return
    if isinstance(mapping := whole.base, mmap.mmap) and part.size:
        origin = np.frombuffer(mapping, np.uint8).ctypes.data
        start, stop = (address - origin for address in byte_bounds(part))
        start -= start % mmap.PAGESIZE
        mapping.madvise(mmap.MADV_DONTNEED, start, stop - start)
