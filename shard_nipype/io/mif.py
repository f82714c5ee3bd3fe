"""MRtrix3's image format: a header of text, and then the voxels in any order.

A .mif is read in the axes that `mrinfo` shows, which are the nearest to RAS. Its strides say only
how the voxels are stored, so no result depends on them.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np

from shard_nipype import __version__
from shard_nipype.constants import MIF_EXTENSIONS
from shard_nipype.errors import InputError

MAGIC = b"mrtrix image"
# The metadata that refer to voxel axes.
AXIS_KEYS = (
    "PhaseEncodingDirection", "PhaseEncodingAxis", "pe_scheme", "SliceEncodingDirection",
    "SliceTiming",
)  # fmt: skip

# For each axis, its place in the order of storage, from 1; negative where it is stored backwards.
Strides = tuple[int, ...]

_LAYOUT_KEYS = ("dim", "vox", "layout", "datatype", "transform", "scaling", "file")
_LONGEST_HEADER = 2**23  # bytes; the tables of 4000 volumes take a twentieth of it
_DATA_TYPE = re.compile(r"(u?int|float|cfloat)(8|16|32|64)(le|be)?")
_SETS_STRIDES = re.compile(r"\s--?str\w*\s+(?!'?0,0,0\b)")
_OLD_IMPORT = re.compile(r"-json_import\b.*\(version=3\.0(\.[0-4]\b|_RC)")


@dataclass(frozen=True)
class Mif:
    shape: tuple[int, ...]
    affine: np.ndarray
    strides: Strides
    dtype: np.dtype  # bool stands for single bits
    offset: int
    slope: float
    intercept: float
    interval: float  # between volumes, or NaN
    metadata: dict[str, Any]  # text, or a list of it where a key has several lines


def is_mif(path: Path) -> bool:
    return path.name.endswith(MIF_EXTENSIONS)


def parse_mif(path: Path, content: BufferedIOBase) -> Mif:
    """In the file's own axes; see `realigned`."""
    entries = _entries(path, content)
    if missing := [key for key in _LAYOUT_KEYS if key not in entries and key != "scaling"]:
        raise _damaged(path, f"it has no {missing[0]}")
    if entries["file"][0].split()[:1] != ["."]:
        remedy = "Convert it to .mif with mrconvert."
        raise InputError(path, "is a header whose data are in another file", remedy)
    try:
        return _interpreted(entries)
    except (ValueError, TypeError, IndexError, OverflowError) as error:
        raise _damaged(path, str(error)) from None


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(path, f"has a damaged header ({cause:.100})", "Copy or convert it again.")


def _entries(path: Path, content: BufferedIOBase) -> dict[str, list[str]]:
    entries: dict[str, list[str]] = {}
    while line := content.readline(max(_LONGEST_HEADER - content.tell(), 0)):
        text = line.decode(errors="replace").partition("#")[0].strip()
        if text == "END":
            return entries
        key, colon, value = (part.strip() for part in text.partition(":"))
        if colon:
            entries.setdefault(key.lower() if key.lower() in _LAYOUT_KEYS else key, []).append(
                value
            )
    raise _damaged(path, "it has no END")


def _interpreted(entries: dict[str, list[str]]) -> Mif:
    def numbers(line: str) -> list[float]:
        return [float(word) for word in line.split(",")]

    shape = [int(word) for word in entries["dim"][0].split(",")]
    places = [word.strip() for word in entries["layout"][0].split(",")]
    strides = [(abs(int(word)) + 1) * (-1 if word.startswith("-") else 1) for word in places]
    if sorted(map(abs, strides)) != list(range(1, len(shape) + 1)):
        raise ValueError("its layout does not name each axis once")
    for place in range(len(shape) + 1, 4):
        shape, strides = [*shape, 1], [*strides, place]
    sizes = [*numbers(entries["vox"][0])[: len(places)], 1.0, 1.0]
    affine = np.eye(4)
    affine[:3] = np.reshape([numbers(line) for line in entries["transform"][:3]], (3, 4))
    with np.errstate(all="ignore"):
        affine[:3, :3] *= sizes[:3]
    intercept, slope = numbers(entries.get("scaling", ["0,1"])[0])
    if not (slope and np.isfinite([slope, intercept]).all()):
        raise ValueError("its scaling is zero or not finite")
    if (offset := int(entries["file"][0].split()[1])) <= 0:
        raise ValueError("its data start within it")
    return Mif(
        shape=tuple(shape),
        affine=affine,
        strides=tuple(strides),
        dtype=_data_type(entries["datatype"][0].lower()),
        offset=offset,
        slope=slope,
        intercept=intercept,
        interval=sizes[3] if len(shape) > 3 else np.nan,
        metadata={
            key: lines if len(lines) > 1 else lines[0]
            for key, lines in entries.items()
            if key not in _LAYOUT_KEYS
        },
    )


def _data_type(name: str) -> np.dtype:
    if name == "bit":
        return np.dtype(bool)
    if not (match := _DATA_TYPE.fullmatch(name)):
        raise ValueError(f"its datatype is {name}")
    kind, size = match[1][0], int(match[2]) // 8
    order = {"le": "<", "be": ">", None: "="}[match[3]]
    return np.dtype(f"{order}{kind}{size * 2 if kind == 'c' else size}")


def realigned(mif: Mif) -> Mif:
    """With its axes nearest to RAS, as MRtrix3 loads it. Those that MRtrix3 wrote already are."""
    from nibabel.orientations import inv_ornt_aff, io_orientation

    orientation = io_orientation(mif.affine)
    targets, signs = orientation.T.astype(int).tolist()
    if (targets, signs) == ([0, 1, 2], [1, 1, 1]):
        return mif
    sources = np.argsort(targets).tolist()

    def turned(values: Sequence[Any]) -> list[Any]:
        return [values[axis] * signs[axis] for axis in sources] + list(values[3:])

    metadata = dict(mif.metadata)
    if "SliceTiming" in metadata:
        metadata.setdefault("SliceEncodingDirection", "k")
    for key in ("PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection"):
        if match := re.fullmatch(r"([ijk])(-?)", str(metadata.get(key))):
            axis = "ijk".index(match[1])
            metadata[key] = direction_name(targets[axis], signs[axis] * (-1 if match[2] else 1))
    if "pe_scheme" in metadata:
        rows = (re.split(r"[,\s]+", line) for line in _lines(metadata["pe_scheme"]))
        with suppress(ValueError, IndexError):  # planning names what is wrong with it
            metadata["pe_scheme"] = [turned([float(word) for word in row]) for row in rows]
    return replace(
        mif,
        shape=tuple(map(abs, turned(mif.shape))),
        affine=mif.affine @ inv_ornt_aff(orientation, mif.shape[:3]),
        strides=tuple(turned(mif.strides)),
        metadata=metadata,
    )


def direction_name(axis: int, sign: int) -> str:
    return "ijk"[axis] + "-" * (sign < 0)


def slice_directions(mif: Mif) -> list[str]:
    """What SliceEncodingDirection can be, for a header that has none.

    By the format, it is k. But a NIfTI's slices lie along its own last axis, and when `mrconvert`
    realigns one without that key, only the strides remember this, until someone sets them. Older
    releases do not realign SliceTiming either.
    """
    history = "\n".join(_lines(mif.metadata.get("command_history", "")))
    count = len(re.findall(r"[^,\s]+", " ".join(_lines(mif.metadata.get("SliceTiming", "")))))
    encoded = str(mif.metadata.get("PhaseEncodingDirection", ""))[:1]
    fitting = [
        axis for axis in range(3) if count in (0, mif.shape[axis]) and "ijk"[axis] != encoded
    ]
    last = max(range(3), key=lambda axis: abs(mif.strides[axis]))
    as_converted = history and not _SETS_STRIDES.search(history)
    if as_converted and last in fitting and (not count or _OLD_IMPORT.search(history)):
        return [direction_name(last, mif.strides[last])]
    if 2 in fitting or not fitting:
        return ["k"]
    return [direction_name(axis, sign) for axis in fitting for sign in (1, -1)[: 1 + bool(count)]]


def arranged(stored: np.ndarray, shape: Sequence[int], strides: Strides) -> np.ndarray:
    """A view of the stored numbers in the image's axes."""
    order = np.argsort(np.abs(strides))
    image = stored.reshape([shape[axis] for axis in order], order="F").transpose(np.argsort(order))
    return image[tuple(slice(None, None, np.sign(stride)) for stride in strides)]


def as_stored(volume: np.ndarray, strides: Strides) -> np.ndarray:
    """The inverse of `arranged` for one volume, but not flattened: its fastest axis is first."""
    flipped = volume[tuple(slice(None, None, np.sign(stride)) for stride in strides)]
    return flipped.transpose(np.argsort(np.abs(strides)))


def stored_affine(affine: np.ndarray, strides: Strides) -> np.ndarray:
    """The axes of the NIfTI that `mrconvert` would write. The origin is not moved."""
    order = np.argsort(np.abs(strides[:3]))
    return (affine * [*np.sign(strides[:3]), 1])[:, [*order, 3]]


def mif_header(
    shape: Sequence[int],
    affine: np.ndarray,
    strides: Strides,
    metadata: Mapping[str, Any],
    interval: float | None = None,
) -> bytes:
    """For float32 volumes, one after another, each stored with these three `strides`."""
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    places = np.argsort(np.argsort(np.abs(strides)))
    layout = [f"{'-' if x < 0 else '+'}{place}" for x, place in zip(strides, places, strict=True)]
    entries = {
        "dim": list(shape),
        "vox": [*sizes.tolist(), interval or np.nan][: len(shape)],
        "layout": ",".join([*layout, "+3"][: len(shape)]),
        "datatype": "Float32LE",
        "transform": (affine[:3] / [*sizes, 1]).tolist(),
    }
    entries |= {
        key: value
        for key, value in metadata.items()
        if re.fullmatch(r"\w+", key) and key.lower() not in _LAYOUT_KEYS
    }
    lines = [f"{key}: {line}\n" for key, value in entries.items() for line in _lines(value)]
    text = MAGIC + b"\n" + "".join(lines).encode(errors="replace")
    offset = (len(text) + 48) // 16 * 16
    return (text + f"file: . {offset}\nEND\n".encode()).ljust(offset, b"\0")


def with_history(metadata: Mapping[str, Any], command: str) -> dict[str, Any]:
    earlier = _lines(metadata.get("command_history"))
    line = f"{' '.join(command.split())}  (shard-nipype {__version__})"
    return {**metadata, "command_history": [*earlier, line]}


def _lines(value: Any) -> list[str]:
    """A value as a header holds it: a list of numbers on one line, and a table row by row."""
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, int | float) for item in value):
            return [",".join(map(str, value))]
        return [line for item in value for line in _lines(item)]
    if value is None or isinstance(value, Mapping):
        return []
    return str(value).lower().split() if isinstance(value, bool) else str(value).splitlines()
