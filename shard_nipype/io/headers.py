"""Headers of NIfTI and .mif images, checked against the limits and the size of their files."""

import json
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from gzip import BadGzipFile
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip, isal_zlib

from shard_nipype.errors import InputError
from shard_nipype.io import mif
from shard_nipype.io.text import MAX_BYTES, file_size, unreadable

MAX_VOXELS = 320**3  # in each volume of a series
MAX_VOXELS_3D = 512**3  # in a single volume, such as an anatomical image
MAX_VOLUMES = 4000
CARRIED = "CarriedMetadata"  # a key of the JSON in the extension of a NIfTI that we wrote

_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_EXTENSION_TEXT = 360  # the byte at which the content of NIfTI-1's first extension starts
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
    nifti: Any  # NiBabel's header, for the rarer fields; made up for other formats
    array: np.ndarray | None = None  # the values, if they are in no file
    strides: mif.Strides | None = None  # of a .mif
    # What the file itself carries, with a sidecar's keys; its gradients are the `dw_scheme`.
    metadata: dict[str, Any] = field(default_factory=dict)
    slice_directions: tuple[str, ...] = ()  # that are possible, if a .mif does not state its own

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
    def data_bytes(self) -> int:
        stored = self.volume_bytes * self.volumes
        return -(-stored // 8) if self.dtype == bool else stored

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
        is_mif = content.read(len(mif.MAGIC)) == mif.MAGIC
        content.seek(0)
        header = _parse_mif(path, content) if is_mif else _parse_nifti(path, content)
        compressed = isinstance(content, igzip.IGzipFile)
    _check_limits(header)
    needed = header.offset + header.data_bytes
    if compressed:
        _check_padding(path, size - 2 * needed)  # no compression doubles a file
        if _gzip_trailer(path) == needed % 2**32:
            return header
        with opened(path) as content:  # truncated, or else padded or of several gzip members
            size = _skip(content, needed)
    if size < needed:
        cause = f"is truncated: it holds {size} bytes of the {needed} that its header describes"
        raise InputError(path, cause, _CONVERT_AGAIN)
    return header


def array_image(name: str, values: np.ndarray, affine: np.ndarray) -> ArrayImage:
    path = ArrayImage(name)
    _check_affine(path, affine)
    nifti = _made_up_nifti(affine)
    path.header = Header(path, values.shape, affine, values.dtype, 0, 1.0, 0.0, nifti, values)
    _check_limits(path.header)
    return path


def _gzip_trailer(path: Path) -> int:
    with open(path, "rb") as file:
        file.seek(-4, 2)
        return struct.unpack("<I", file.read(4))[0]


def read_to_the_end(path: Path, content: BufferedIOBase) -> None:
    """After an image's data, since gzip's checksum is verified only there."""
    if isinstance(content, igzip.IGzipFile):
        _check_padding(path, _skip(content, MAX_BYTES + 1))


def _skip(content: BufferedIOBase, most: int) -> int:
    """Reads up to `most` bytes, and returns how many there were."""
    count = 0
    while block := content.read(min(2**22, most - count)):
        count += len(block)
    return count


def _check_padding(path: Path, surplus: int) -> None:
    if surplus > MAX_BYTES:
        cause = f"holds over {MAX_BYTES >> 20} MiB more than the image that its header describes"
        raise InputError(path, cause, _CONVERT_AGAIN)


def _made_up_nifti(affine: np.ndarray, interval: float = np.nan) -> Any:
    import nibabel as nib

    nifti = nib.Nifti1Header()
    nifti.set_sform(affine, 1)
    nifti["pixdim"][4] = interval if 0 < interval < 1e9 else 0
    return nifti


def _parse_mif(path: Path, content: BufferedIOBase) -> Header:
    image = mif.parse_mif(path, content)
    _check_voxels(path, image.shape, image.dtype)
    _check_affine(path, image.affine)
    image = mif.realigned(image)
    metadata, directions = image.metadata, []
    if "SliceEncodingDirection" not in metadata:
        directions = mif.slice_directions(image)
        metadata = metadata | {"SliceEncodingDirection": directions[0]}
    return Header(
        path=path,
        shape=image.shape,
        affine=image.affine,
        dtype=image.dtype,
        offset=image.offset,
        slope=image.slope,
        intercept=image.intercept,
        nifti=_made_up_nifti(image.affine, image.interval),
        strides=image.strides,
        metadata=metadata,
        slice_directions=tuple(directions),
    )


def _parse_nifti(path: Path, content: BufferedIOBase) -> Header:
    block = content.read(540)
    known = _nifti_header(path, block)
    header, offset = replace(known, affine=known.affine.copy(), metadata={}), known.offset
    if _EXTENSION_TEXT < offset < MAX_BYTES:
        block += content.read(max(offset - len(block), 0))
        header.metadata.update(_carried(block[_EXTENSION_TEXT:offset], header))
    return header


@lru_cache(maxsize=16)  # Step after step reads the same few work files.
def _nifti_header(path: Path, block: bytes) -> Header:
    import nibabel as nib

    if block[344:347] == b"n+1":
        kind: Any = nib.Nifti1Header
    elif block[4:7] == b"n+2":
        kind = nib.Nifti2Header
    else:
        raise InputError(path, "is not a NIfTI image", "Convert it to .nii, .nii.gz or .mif.")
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
    _check_voxels(path, shape, dtype)
    affine[:3] *= _MM_PER_UNIT.get(int(nifti["xyzt_units"]) % 8, 1.0)
    _check_affine(path, affine)
    shape += (1,) * (3 - len(shape))
    return Header(path, shape, affine, dtype, offset, slope or 1.0, intercept or 0.0, nifti)


def _carried(extension: bytes, header: Header) -> dict[str, Any]:
    """Other programs copy an extension unread, so it holds only while the grid and volumes do."""
    with suppress(ValueError, TypeError, LookupError, RecursionError):
        record = json.loads(extension.rstrip(b"\0"))[CARRIED]
        same_affine = np.allclose(record["Affine"], header.affine, 0, 1e-3)
        if same_affine and tuple(record["Shape"]) == header.shape:
            return dict(record["Metadata"])
    return {}


def _check_voxels(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if not shape or min(shape) < 1:
        raise InputError(path, f"has no voxels: its shape is {shape}", _CONVERT_AGAIN)
    if dtype.kind not in "biuf":
        remedy = "Store real numbers; split complex data into part-mag and part-phase."
        raise InputError(path, f"holds values of type {dtype}", remedy)


def is_usable_affine(affine: np.ndarray) -> bool:
    if not np.all(np.abs(affine) < 1e9):
        return False
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(sizes.min() > 1e-6 and abs(np.linalg.det(affine[:3, :3] / sizes)) > 0.1)


def _check_affine(path: Path, affine: np.ndarray) -> None:
    if not is_usable_affine(affine):
        raise InputError(path, "has no usable voxel-to-world transform", _CONVERT_AGAIN)


def _check_limits(header: Header) -> None:
    limit = MAX_VOXELS if header.volumes > 1 else MAX_VOXELS_3D
    if math.prod(header.grid) > limit:
        cause = f"has {math.prod(header.grid)} voxels per volume, more than the limit of {limit}"
        raise InputError(header.path, cause, "Crop it to the head.")
    if header.volumes > MAX_VOLUMES:
        cause = f"has {header.volumes} volumes, more than the limit of {MAX_VOLUMES}"
        raise InputError(header.path, cause, "Split it into shorter scans.")
