"""Settings from a preset, a TOML file and the command line, in rising precedence."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from shard_nipype.errors import InputError
from shard_nipype.io.headers import ArrayImage
from shard_nipype.io.text import read_toml
from shard_nipype.settings import Settings, merged, nearest_name


def load_settings(config_file: Path | None = None, **overrides: Any) -> Settings:
    """Read and validate the settings of a correction.

    Parameters
    ----------
    config_file : Path, optional
        A TOML file, as for `--config-file`.
    **overrides
        Settings by their names in that file, such as `denoise_method="none"` or
        `method={"eddy_currents": "on"}`. They take precedence over the file. None means not given.

    Returns
    -------
    Settings
        The settings, frozen, with absolute paths.

    Raises
    ------
    InputError
        If a name is unknown, or a value cannot be used.
    """
    if not isinstance(config_file, str | os.PathLike | None):
        cause = f"is of the type {type(config_file).__name__}"
        raise InputError("config_file", cause, "Give a TOML file's path, and settings by name.")
    from_file = read_toml(Path(config_file)) if config_file else {}
    overrides = {name: value for name, value in overrides.items() if value is not None}
    values = merged(from_file, overrides)
    if "metadata" in overrides and isinstance(from_file.get("metadata"), list):
        values["metadata"] = [*from_file["metadata"], *overrides["metadata"]]
    try:
        settings = Settings.model_validate(values)
    except ValidationError as error:
        raise _explained(error.errors()[0], config_file, from_file, overrides) from None
    folder = Path(config_file).parent if config_file else Path()
    paths = {
        name: absolute((Path() if name in overrides else folder) / os.path.expanduser(value))
        for name, value in settings
        if isinstance(value, Path)
    }
    return settings.model_copy(update=paths)


def absolute(path: str | os.PathLike[str]) -> Path:
    """Unlike `resolve`, keeps the name of a link, which in DataLad holds the BIDS entities."""
    if isinstance(path, ArrayImage):
        return path
    path = Path(path).absolute()
    return path.resolve() if path.name == ".." else _without_dots(path.parent) / path.name


def _without_dots(folder: Path) -> Path:
    return folder.resolve() if ".." in folder.parts else folder


def _explained(
    error: Mapping[str, Any], config_file: Path | None, from_file: Any, overrides: Any
) -> InputError:
    place = error["loc"]
    in_file = _holds(from_file, place) and not (place and _holds(overrides, place))
    source = config_file if config_file and in_file else "settings"
    name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    if error["type"] == "extra_forbidden":
        table = ".".join(part for part in place[:-1] if isinstance(part, str))
        # Where a name exists in several tables, the one that it was written in comes last and wins.
        names = sorted(_names(Settings), key=lambda known: known.rpartition(".")[0] == table)
        nearest = nearest_name(str(place[-1]), {known.rpartition(".")[2]: known for known in names})
        return InputError(source, f"{name} is not a setting", f"Did you mean {nearest}?")
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if place and not isinstance(error["input"], Mapping):
        name += f" = {error['input']!r:.60}"
    return InputError(source, f"{name}: {cause}" if place else cause, "Correct the setting.")


def _holds(table: Any, place: tuple[str | int, ...]) -> bool:
    if not place or not isinstance(table, Mapping):
        return True
    return place[0] in table and _holds(table[place[0]], place[1:])


def _names(annotation: Any, prefix: str = "") -> Iterator[str]:
    """The dotted name of every setting within a type."""
    for inner in get_args(annotation):
        yield from _names(inner, prefix)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield prefix + name
            if name != "metadata":
                yield from _names(field.annotation, f"{prefix}{name}.")
