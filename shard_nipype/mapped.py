"""Keeps a large mapped file from counting as a process's memory once it has been read."""

import mmap

import numpy as np
from numpy.lib.array_utils import byte_bounds


def _mapping(array: np.ndarray) -> mmap.mmap | None:
    """Of the file that an array is a part of, unless its changes are private to the process."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    shared = isinstance(array, np.memmap) and array.mode != "c"
    return array.base if shared and isinstance(array.base, mmap.mmap) else None


def release(part: np.ndarray) -> None:
    """Unmap the pages of this part of a file. They come back if it is read again."""
    pages = _mapping(part)
    if pages is not None and part.size and hasattr(mmap, "MADV_DONTNEED"):
        origin = np.frombuffer(pages, np.uint8).ctypes.data
        start, stop = (address - origin for address in byte_bounds(part))
        start -= start % mmap.PAGESIZE
        pages.madvise(mmap.MADV_DONTNEED, start, stop - start)
