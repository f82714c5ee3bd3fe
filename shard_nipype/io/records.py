"""Frozen dataclasses as JSON, with BIDS' spelling of keys. Images and large arrays lie beside."""

import dataclasses
import json
import math
import types
import typing
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from shard_nipype.errors import InputError
from shard_nipype.finding import Finding, record
from shard_nipype.geometry.resampling import Image
from shard_nipype.io.text import read_json
from shard_nipype.io.workfiles import create_image, map_array, map_image

Record = TypeVar("Record")

_LARGEST_LIST = 2048  # numbers; text is slow for more


def write_record(path: Path, value: Any) -> str:
    content = encode(value, path.with_suffix(""))
    path.write_text(json.dumps(content, allow_nan=False) + "\n")
    return str(path)


def read_record(path: Path | str, kind: type[Record]) -> Record:
    path = Path(path)
    content = read_json(path)
    try:
        return decode(content, kind, path.parent)
    except (LookupError, TypeError, AttributeError):
        remedy = "Give the file that the step before this one wrote."
        raise InputError(
            path, f"does not describe {getattr(kind, '__name__', kind)}", remedy
        ) from None


def encode(value: Any, stem: Path) -> Any:
    """JSON's values, with null for NaN. The names of any files start with `stem`."""
    if isinstance(value, Finding):
        return record(value)
    if isinstance(value, Image):
        path = Path(f"{stem}.nii")
        create_image(path, value.values.shape, np.float32, value.affine)[...] = value.values
        return {"File": path.name, "Affine": value.affine.tolist()}  # NIfTI rounds its own
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        return {_key(x): encode(getattr(value, x), Path(f"{stem}_{x}")) for x in names}
    if isinstance(value, np.memmap) and Path(str(value.filename)).parent.samefile(stem.parent):
        return {"File": Path(str(value.filename)).name}  # it was made in its place
    if isinstance(value, np.ndarray) and (value.size > _LARGEST_LIST or value.ndim > 3):
        np.save(f"{stem}.npy", value)
        return {"File": f"{stem.name}.npy"}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    if isinstance(value, slice):
        return [value.start, value.stop]
    if isinstance(value, dict):
        return {key: encode(item, Path(f"{stem}_{key}")) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item, Path(f"{stem}_{index}")) for index, item in enumerate(value)]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def decode(value: Any, kind: Any, folder: Path) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else decode(value, arguments[0], folder)
    if kind in (str, Finding) and isinstance(value, dict):
        return Finding.of(value)
    if kind is Image:
        return Image(map_image(folder / value["File"])[0], np.array(value["Affine"]))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        # What an earlier release did not store keeps its default.
        hints = [(name, hint) for name, hint in _hints(kind).items() if _key(name) in value]
        return kind(**{name: decode(value[_key(name)], hint, folder) for name, hint in hints})
    if kind is np.ndarray:
        if isinstance(value, dict):
            return map_array(folder / value["File"])
        array = np.array(value)
        return array.astype(float) if array.dtype == object else array
    if kind is slice:
        return slice(*value)
    if origin is dict:
        return {key: decode(item, arguments[1], folder) for key, item in value.items()}
    if origin in (tuple, list):
        return origin(decode(item, arguments[0], folder) for item in value)
    return math.nan if kind is float and value is None else value


def keys_of(kind: type) -> list[str]:
    return list(map(_key, _hints(kind)))


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


@cache
def _key(name: str) -> str:
    return name.title().replace("_", "")
