"""Arrays that are mapped into memory, from uncompressed NIfTI or .npy files."""

import json
import math
import os
import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from shard_nipype.io.headers import CARRIED, Header, opened, read_header
from shard_nipype.io.images import nifti_header, read_image
from shard_nipype.io.names import with_extension
from shard_nipype.io.text import read_json, write_json

_DATA_OFFSET, _SLOPE_OFFSET = 108, 112  # bytes: where NIfTI-1 has vox_offset and scl_slope
_COMMENT = 6  # the code of a header extension that holds text


def create_array(path: Path, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """A writable, memory-mapped .npy file of zeros."""
    array = np.lib.format.open_memmap(path, "w+", dtype, shape)
    _claim_space(path, path.stat().st_size)
    return array


def map_array(path: Path | str) -> np.ndarray:
    return np.asarray(np.load(path, mmap_mode="r"))


def create_image(
    path: Path,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    affine: np.ndarray,
    scale: float = 1.0,
    description: dict[str, Any] | None = None,
    metadata: dict[str, Any] | None = None,
) -> np.ndarray:
    """An uncompressed NIfTI of zeros, mapped for writing. `shape` is (..., z, y, x).

    Readers multiply its numbers by `scale`. A `description` goes into a sidecar, and into the
    header too: Nipype deletes a sidecar that is connected to nothing. So does `metadata`, which
    `read_header` gives back.
    """
    header = bytearray(nifti_header(shape[::-1], np.dtype(dtype), affine, None))
    struct.pack_into("<f", header, _SLOPE_OFFSET, scale)
    if description is not None:
        write_json(path.with_suffix(".json"), description)
    elif metadata:
        record = {"Shape": shape[::-1], "Affine": affine.tolist(), "Metadata": metadata}
        description = {CARRIED: record}
    if description is not None:
        text = json.dumps(description).encode()
        text += b" " * (-(len(text) + 8) % 16)
        header[-4:] = struct.pack("<4B2i", 1, 0, 0, 0, len(text) + 8, _COMMENT) + text
        struct.pack_into("<f", header, _DATA_OFFSET, len(header))
    path.write_bytes(header)
    _claim_space(path, len(header) + math.prod(shape) * np.dtype(dtype).itemsize)
    return np.asarray(np.memmap(path, dtype, "r+", len(header), shape))


def _claim_space(path: Path, size: int) -> None:
    """On a full disk, a write to a mapped hole would kill the process."""
    with path.open("r+b") as file:
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


def read_description(path: Path) -> dict[str, Any]:
    """From an image's sidecar, or else from `create_image`'s copy in its header; or nothing."""
    if (sidecar := with_extension(path, ".json")).exists():
        return read_json(sidecar)
    if (header := read_header(path)).metadata:
        return header.metadata
    with opened(path) as content:
        extension = content.read(header.offset)[352:]
    try:
        return dict(json.loads(extension[8:]))
    except (ValueError, TypeError):
        return {}


def map_image(path: Path | str) -> tuple[np.ndarray, np.ndarray]:
    """Any image as (..., z, y, x), and its affine.

    An uncompressed NIfTI of float32 or uint8 is mapped into memory; others are read as float32.
    """
    stored, affine, scale = map_stored(path)
    if scale == 1 and stored.dtype != np.int16:
        return stored, affine
    return np.multiply(stored, scale, dtype=np.float32), affine


def map_stored(path: Path | str) -> tuple[np.ndarray, np.ndarray, float]:
    """As `map_image`, but int16 is mapped too, and the factor of the numbers is given apart."""
    header = read_header(path)
    if not _can_be_mapped(header):
        return read_image(header.path)[0].T, header.affine, 1.0
    mapped = np.memmap(header.path, header.dtype, "r", header.offset, header.shape[::-1])
    return np.asarray(mapped), header.affine, float(header.slope)


def _can_be_mapped(header: Header) -> bool:
    if header.array is not None or header.strides or header.intercept:
        return False
    with header.path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return not compressed and header.dtype in (np.float32, np.int16, np.uint8)
