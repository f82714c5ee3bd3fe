"""NIfTI headers, checked against the limits and against the size of their files."""

import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from gzip import BadGzipFile
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip, isal_zlib

from shard_nipype.errors import InputError
from shard_nipype.io.text import file_size, unreadable

MAX_VOXELS = 320**3
MAX_VOLUMES = 4000

_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_CONVERT_AGAIN = "Copy or convert it again."
_DAMAGE: tuple[Any, ...] = (EOFError, isal_zlib.error, BadGzipFile)
_SILENT = logging.Logger("nifti", logging.CRITICAL + 1)


@dataclass(frozen=True, eq=False)
class Header:
    path: Path
    shape: tuple[int, ...]  # three axes at least
    affine: np.ndarray  # to mm
    dtype: np.dtype
    offset: int
    slope: float
    intercept: float
    nifti: Any  # NiBabel's header, for the rarer fields
    array: np.ndarray | None = None  # the values, if they are in no file

    @property
    def grid(self) -> tuple[int, int, int]:
        return self.shape[0], self.shape[1], self.shape[2]

    @property
    def volumes(self) -> int:
        return math.prod(self.shape[3:])

    @property
    def volume_bytes(self) -> int:
        return math.prod(self.grid) * self.dtype.itemsize

    @property
    def voxel_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def same_grid(self, other: "Header") -> bool:
        return self.grid == other.grid and np.allclose(self.affine, other.affine, 0, 1e-3)

    def holds_centre_of(self, other: "Header") -> bool:
        centre = other.affine @ [*(np.array(other.grid) - 1) / 2, 1]
        voxel = np.linalg.solve(self.affine, centre)[:3]
        return bool(np.all((voxel >= -0.5) & (voxel <= np.array(self.grid) - 0.5)))

    def overlaps(self, other: "Header") -> bool:
        return self.holds_centre_of(other) or other.holds_centre_of(self)


class ArrayImage(type(Path())):  # type: ignore[misc]
    """An array that stands in for an image's file. Its name is that of the user's argument."""

    header: Header


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """A file's content, decompressed where it is gzip. Damage is raised as InputError."""
    try:
        with open(path, "rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                yield file
                return
            with igzip.IGzipFile(fileobj=file) as content:
                yield content
    except _DAMAGE as error:
        raise InputError(path, f"is truncated or damaged ({error})", _CONVERT_AGAIN) from None
    except OSError as error:
        raise unreadable(path, error) from None


def read_header(path: Path | str) -> Header:
    """The header of an image within the limits whose file is long enough to hold its data."""
    if isinstance(path, ArrayImage):
        return path.header
    path = Path(path)
    size = file_size(path)
    with opened(path) as content:
        header = _parse(path, content.read(540))
        compressed = isinstance(content, igzip.IGzipFile)
    _check_limits(header)
    needed = header.offset + header.volume_bytes * header.volumes
    if compressed:
        size = needed if _gzip_trailer(path) == needed % 2**32 else _decompressed_size(path)
    if size < needed:
        cause = f"is truncated: it holds {size} bytes of the {needed} that its header describes"
        raise InputError(path, cause, _CONVERT_AGAIN)
    return header


def array_image(name: str, values: np.ndarray, affine: np.ndarray) -> ArrayImage:
    import nibabel as nib

    path, nifti = ArrayImage(name), nib.Nifti1Header()
    _check_affine(path, affine)
    nifti.set_sform(affine, 1)
    path.header = Header(path, values.shape, affine, values.dtype, 0, 1.0, 0.0, nifti, values)
    _check_limits(path.header)
    return path


def _gzip_trailer(path: Path) -> int:
    with open(path, "rb") as file:
        file.seek(-4, 2)
        return struct.unpack("<I", file.read(4))[0]


def _decompressed_size(path: Path) -> int:
    """Tells a truncated file from an intact one that is padded or has several gzip members."""
    with opened(path) as content:
        return sum(len(block) for block in iter(lambda: content.read(2**22), b""))


def _parse(path: Path, block: bytes) -> Header:
    import nibabel as nib

    if block[344:347] == b"n+1":
        kind: Any = nib.Nifti1Header
    elif block[4:7] == b"n+2":
        kind = nib.Nifti2Header
    else:
        raise InputError(path, "is not a NIfTI image", "Convert it to .nii or .nii.gz.")
    try:
        with np.errstate(all="ignore"):
            nifti = kind(block[: kind.sizeof_hdr], check=False)
            nifti.check_fix(logger=_SILENT, error_level=40)
            shape, dtype = tuple(map(int, nifti.get_data_shape())), nifti.get_data_dtype()
            slope, intercept = nifti.get_slope_inter()
            offset = max(nifti.get_data_offset(), kind.single_vox_offset)
            affine = nifti.get_best_affine()
    except Exception as error:  # NiBabel raises many kinds, by the field that is damaged.
        raise InputError(path, f"has a damaged header ({error})", _CONVERT_AGAIN) from None
    if not shape or min(shape) < 1:
        raise InputError(path, f"has no voxels: its shape is {shape}", _CONVERT_AGAIN)
    if dtype.kind not in "iuf":
        remedy = "Store real numbers; split complex data into part-mag and part-phase."
        raise InputError(path, f"holds values of type {dtype}", remedy)
    affine[:3] *= _MM_PER_UNIT.get(int(nifti["xyzt_units"]) % 8, 1.0)
    _check_affine(path, affine)
    shape += (1,) * (3 - len(shape))
    return Header(path, shape, affine, dtype, offset, slope or 1.0, intercept or 0.0, nifti)


def _check_affine(path: Path, affine: np.ndarray) -> None:
    if np.all(np.abs(affine) < 1e9):
        sizes = np.linalg.norm(affine[:3, :3], axis=0)
        if sizes.min() > 1e-6 and abs(np.linalg.det(affine[:3, :3] / sizes)) > 0.1:
            return
    raise InputError(path, "has no usable voxel-to-world transform", _CONVERT_AGAIN)


def _check_limits(header: Header) -> None:
    if math.prod(header.grid) > MAX_VOXELS:
        cause = (
            f"has {math.prod(header.grid)} voxels per volume, more than the limit of {MAX_VOXELS}"
        )
        raise InputError(header.path, cause, "Crop it to the head.")
    if header.volumes > MAX_VOLUMES:
        cause = f"has {header.volumes} volumes, more than the limit of {MAX_VOLUMES}"
        raise InputError(header.path, cause, "Split it into shorter scans.")
