"""Image data, read and written a volume at a time so that no series is ever held twice."""

import math
import os
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from io import BufferedReader
from itertools import chain
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
from isal import isal_zlib

from shard_nipype.errors import InputError
from shard_nipype.io.headers import Header, opened, read_header, read_to_the_end
from shard_nipype.io.mif import Strides, arranged
from shard_nipype.parallel import chunks, thread_stream
from shard_nipype.scan import Run

Part = TypeVar("Part")

# No name and no time, so that equal images are equal files.
_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"
_LAST_DEFLATE_BLOCK = b"\x03\x00"

# What scanners and converters write for a whole turn of phase.
_PHASE_TURNS = (360.0, 4096.0, 2000 * np.pi, 8192.0, 65536.0)


def read_series(
    run: Run, *, phase: bool = False, out: np.ndarray | None = None, threads: int = 1
) -> np.ndarray:
    """A run's used volumes as float32 in stack order; with `phase`, its phase in radians."""
    shape = (len(run.volumes), *run.stack_shape)
    if out is None:
        out = np.empty(shape, np.float32)
    elif out.shape != shape:
        raise ValueError(f"out has the shape {out.shape}, but the run has {shape}")
    read_joined([run], [out], phase=phase, threads=threads)
    return out


def read_joined(
    runs: Sequence[Run], outs: Sequence[np.ndarray], *, phase: bool = False, threads: int = 1
) -> None:
    """As `read_series`, for runs that are parts of one file. It is unpacked once."""
    path = runs[0].phase if phase else runs[0].image
    if path is None:
        raise ValueError(f"{runs[0].image} has no phase image")
    header, volumes = read_header(path), [volume for run in runs for volume in run.volumes]
    if header.grid != runs[0].shape or header.volumes <= max(volumes):
        raise InputError(path, "has changed since the scan was planned", "Run the command again.")
    targets = [runs[0].to_file_order(volume) for out in outs for volume in out]
    _read_into(header, volumes, targets, threads)
    for out in outs if phase else ():
        phase_to_radians(out)


def read_image(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """An image as float32 in the file's axis order, and its affine."""
    header = read_header(path)
    image = np.empty((*header.grid, header.volumes), np.float32, order="F")
    _read_into(header, range(header.volumes), list(np.moveaxis(image, 3, 0)))
    return image.reshape(header.shape, order="F"), header.affine


def each_volume(header: Header) -> Iterator[np.ndarray]:
    return (_scaled(stored, header) for stored in _stored_volumes(header))


def is_blank(header: Header) -> bool:
    """Whether no voxel is finite and non-zero. Reads only as far as the first volume with one."""
    volumes = each_volume(header)
    return not any(np.any(np.isfinite(values) & (values != 0)) for values in volumes)


def value_range(header: Header) -> tuple[float, float]:
    """The lowest and the highest value of an image, with NaN taken for 0."""
    volumes = each_volume(header)
    extremes = [(each.min(), each.max()) for each in map(np.nan_to_num, volumes)]
    return float(np.min(extremes)), float(np.max(extremes))


def read_volumes(path: Path, volumes: Sequence[int]) -> np.ndarray:
    """Some volumes as finite float32 (i, j, k, volume). The file is read no further."""
    header, order = read_header(path), np.argsort(volumes)
    out = np.empty((*header.grid, len(volumes)), np.float32, order="F")
    for index, stored in zip(order, _stored_volumes(header, sorted(volumes)), strict=True):
        with np.errstate(over="ignore"):
            out[..., index] = _scaled(stored, header)
    return np.nan_to_num(out, copy=False, posinf=0, neginf=0)


def _scaled(stored: np.ndarray, header: Header) -> np.ndarray:
    if (header.slope, header.intercept) == (1, 0):
        return stored
    with np.errstate(over="ignore", invalid="ignore"):
        return stored * header.slope + header.intercept


def _read_into(
    header: Header, volumes: Sequence[int], targets: list[np.ndarray], threads: int = 1
) -> None:
    """One thread unpacks the file, which cannot be shared, while the others convert."""
    target_of = dict(zip(volumes, targets, strict=True))

    def convert(item: tuple[int, np.ndarray]) -> None:
        if (target := target_of.get(item[0])) is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                target[...] = _scaled(item[1], header)

    for _ in thread_stream(convert, enumerate(_stored_volumes(header)), threads):
        pass


def _stored_volumes(header: Header, volumes: Sequence[int] | None = None) -> Iterator[np.ndarray]:
    """The unscaled (i, j, k) of some volumes in rising order, or of all."""
    chosen = range(header.volumes) if volumes is None else volumes
    strides = header.strides or tuple(range(1, len(header.shape) + 1))
    in_turn = strides[3:] == tuple(range(4, len(strides) + 1)) and header.dtype != bool
    if header.array is not None or not in_turn:
        whole = _whole_mif(header, strides) if header.array is None else header.array
        indices = list(np.ndindex(header.shape[:2:-1]))
        yield from (whole.T[indices[volume]].T for volume in chosen)
        return
    with opened(header.path) as content:
        for volume in chosen:
            content.seek(header.offset + volume * header.volume_bytes)
            if len(block := content.read(header.volume_bytes)) != header.volume_bytes:
                raise EOFError(f"it ends within volume {volume}")
            yield arranged(np.frombuffer(block, header.dtype), header.grid, strides[:3])
        if volumes is None:
            read_to_the_end(header.path, content)


def _whole_mif(header: Header, strides: Strides) -> np.ndarray:
    """For a file whose volumes cannot be read one after another."""
    with opened(header.path) as content:
        if isinstance(content, BufferedReader):
            stored: np.ndarray = np.memmap(content, np.uint8, "r", header.offset, header.data_bytes)
        else:
            stored = np.empty(header.data_bytes, np.uint8)
            content.seek(header.offset)
            for part in chunks(len(stored), 2**22):
                if content.readinto(stored[part].data) != part.stop - part.start:
                    raise EOFError("it ends within its data")
            read_to_the_end(header.path, content)
    if header.dtype == bool:
        return arranged(np.unpackbits(stored, count=math.prod(header.shape)), header.shape, strides)
    return arranged(np.asarray(stored).view(header.dtype), header.shape, strides)


def phase_to_radians(phase: np.ndarray) -> np.ndarray:
    """Converts a float array in place, telling its units from its range."""
    finite = (part if np.isfinite(part).all() else part[np.isfinite(part)] for part in phase)
    extremes = [(values.min(), values.max()) for values in finite if values.size]
    low, high = (float(np.min(extremes)), float(np.max(extremes))) if extremes else (0.0, 0.0)
    if max(-low, high) < 100:  # wrapped or not, radians stay far below any scanner's range
        return phase
    turn, zero = _phase_units(low, high)
    phase -= zero
    phase *= 2 * np.pi / turn
    return phase


def _phase_units(low: float, high: float) -> tuple[float, float]:
    """The value of a whole turn, and of zero phase."""
    span = 2 * max(-low, high) if low < 0 else high
    # Noise outside the head fills the range. Failing that, Siemens' is by far the most common.
    filled = [turn for turn in _PHASE_TURNS if 0.98 * turn <= span <= 1.001 * turn]
    usual = 8192.0 if low < 0 else 4096.0
    if not filled and span > usual:
        return high - low, (high + low) / 2
    turn = filled[0] if filled else usual
    return turn, 0.0 if low < 0 else turn / 2


def write_image(
    path: Path,
    image: np.ndarray,
    affine: np.ndarray,
    *,
    repetition_time: float | None = None,
    threads: int = 1,
) -> None:
    """Writes any view in the file's axis order as NIfTI-1, gzipped where the name ends in .gz.

    Floats are stored as float32 and booleans as uint8. The bytes do not depend on `threads`.
    """
    write_parts(
        path,
        nifti_header(image.shape, image.dtype, affine, repetition_time),
        lambda index: image[(..., *index[::-1])],
        np.ndindex(image.shape[:2:-1]),
        threads,
    )


def write_parts(
    path: Path,
    header: bytes,
    make: Callable[[Part], np.ndarray],
    parts: Iterable[Part],
    threads: int = 1,
) -> None:
    """Writes an image that is never whole in memory: `make` gives each part's volumes in turn."""

    def stored(part: Part) -> memoryview:
        volumes = make(part)
        return np.ascontiguousarray(volumes.T, _stored_type(volumes.dtype)).data.cast("B")

    with open(path, "wb") as file:
        if str(path).endswith(".gz"):
            blocks = thread_stream(lambda part: _deflate(stored(part)), parts, threads)
            _write_gzip(file, chain([_deflate(memoryview(header))], blocks))
        else:
            file.write(header)
            file.writelines(map(stored, parts))


def _stored_type(dtype: np.dtype) -> np.dtype:
    if dtype.kind in "iu" and dtype.itemsize <= 4:
        return dtype.newbyteorder("<")
    return np.dtype({"b": "u1", "i": "<i4", "u": "<u4", "f": "<f4", "c": "<c8"}[dtype.kind])


def nifti_header(
    shape: tuple[int, ...], dtype: np.dtype, affine: np.ndarray, repetition_time: float | None
) -> bytes:
    import nibabel as nib

    header = nib.Nifti1Header(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(_stored_type(dtype))
    header.set_qform(affine, 1)
    header.set_sform(affine, 1)
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    header.set_data_offset(352)
    if repetition_time and len(shape) > 3:
        header["pixdim"][4] = repetition_time
    return header.binaryblock + bytes(4)  # no extensions follow


def _write_gzip(file: IO[bytes], blocks: Iterable[tuple[bytes, int, int]]) -> None:
    """One gzip member whose blocks are compressed independently, so that threads can share them."""
    file.write(_GZIP_HEADER)
    checksum = size = 0
    for deflated, own_checksum, own_size in blocks:
        start = file.tell()
        file.write(deflated)
        if hasattr(os, "posix_fadvise"):  # sets the disk to work now, and not when it is published
            os.posix_fadvise(file.fileno(), start, len(deflated), os.POSIX_FADV_DONTNEED)
        checksum, size = isal_zlib.crc32_combine(checksum, own_checksum, own_size), size + own_size
    file.write(_LAST_DEFLATE_BLOCK + struct.pack("<II", checksum, size % 2**32))


def _deflate(block: memoryview) -> tuple[bytes, int, int]:
    """A block compressed, with its checksum and size."""
    compressor = isal_zlib.compressobj(1, isal_zlib.DEFLATED, -15)
    deflated = compressor.compress(block) + compressor.flush(isal_zlib.Z_FULL_FLUSH)
    return deflated, isal_zlib.crc32(block), len(block)
