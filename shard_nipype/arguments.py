"""What every public function does for a Python caller: checks arguments, and names them.

Messages are written once, with the commands' flags. On their way to a Python caller, each flag
becomes the argument or the setting that it stands for.
"""

import inspect
import logging
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from shard_nipype.errors import InputError, in_command
from shard_nipype.finding import Finding
from shard_nipype.io.config import load_settings
from shard_nipype.method import Method
from shard_nipype.parallel import thread_count
from shard_nipype.settings import Settings

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_FLAG = re.compile(r"(?<![^\s(])--([a-z][a-z0-9-]*)(?![\w-]|\.\w)( \w+)?")
# Those whose names differ by more than their dashes.
_RENAMED = {
    "no_field_estimation": "settings.estimate_field=False",
    "no_field_refinement": "settings.method.refine_field=False",
    "skip_bids_validation": "validate=False",
    "bids_database_dir": "database_dir",
    "bids_filter_file": "filter_file",
    "derivatives": "derivatives",
}
# The fields of a result that hold messages, or results with messages.
_MESSAGES = ("warnings", "assumptions", "problems", "notes", "scans", "refused", "anatomical")


def public(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Checks the arguments that several functions share, and words all messages for Python."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        bound = signature.bind(*args, **kwargs)
        with naming(signature.parameters):
            for name in bound.arguments.keys() & _CHECKS:
                bound.arguments[name] = _CHECKS[name](bound.arguments[name])
            result = function(*bound.args, **bound.kwargs)
        return result if in_command.get() else _reworded(result, signature.parameters)

    return call


@contextmanager
def naming(arguments: Collection[str]) -> Iterator[None]:
    """Within it, errors and logged messages name these arguments or the settings, not flags."""
    if in_command.get():
        yield
        return

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = without_flags(record.getMessage(), arguments), ()
        return True

    logger = logging.getLogger("shard_nipype")
    logger.addFilter(reword)
    try:
        yield
    except InputError as error:
        error.args = tuple(without_flags(part, arguments) for part in error.args)
        error.source, error.cause, error.mend = error.args
        raise
    finally:
        logger.removeFilter(reword)


def without_flags(text: str, arguments: Collection[str] = ()) -> str:
    """The flags of other programs stay.

    >>> without_flags("Give --mask or --lmax, or pass --ignore phase (not --fout).", ["mask"])
    'Give the argument mask or settings.lmax, or pass settings.ignore="phase" (not --fout).'
    """

    def named(match: re.Match[str]) -> str:
        name, word = match[1].replace("-", "_"), match[2] or ""
        if own := next((x for x in (name, f"{name}_file") if x in arguments), None):
            return own if match[0] == text else f"the argument {own}{word}"
        if name in _RENAMED:
            return _RENAMED[name] + word
        if (plain := name.removeprefix("no_")) in Method.model_fields:
            return f"settings.method.{plain}{'=False' * (plain != name)}{word}"
        if name not in Settings.model_fields:
            return match[0]
        kind = Settings.model_fields[name].annotation
        if word and f"'{word.strip()}'" in str(kind):  # one of its choices
            return f'settings.{name}="{word.strip()}"'
        return f"settings.{name}{'=True' * (kind is bool)}{word}"

    return _FLAG.sub(named, text)


def _reworded(value: Any, arguments: Collection[str]) -> Any:
    if isinstance(value, str):
        text = without_flags(value, arguments)
        return value.reworded(text) if isinstance(value, Finding) else text
    if isinstance(value, tuple):
        return tuple(_reworded(item, arguments) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        names = (name for name in _MESSAGES if name in vars(value))
        return replace(value, **{x: _reworded(getattr(value, x), arguments) for x in names})
    return value


def as_settings(value: Any) -> Settings:
    """From settings, a dict of them, a TOML file, or None for the defaults."""
    if isinstance(value, Settings):
        return value
    if value is None or isinstance(value, str | os.PathLike):
        return load_settings(None if value is None else Path(value))
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        return load_settings(**value)
    remedy = "Give the result of load_settings, a dict of settings, or the path of a TOML file."
    raise InputError("settings", f"is {described(value)}", remedy)


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(name, f"is {described(value)}", "Give a path.")
    return value if isinstance(value, Path) else Path(value)


def as_list(value: Any) -> list[Any]:
    """One item stands for a list of it, and None for an empty one."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return [] if value is None else [value]
    return list(value)


def per_run(name: str, items: list[Any], runs: int) -> list[Any]:
    """None for each run, if there are no items."""
    if items and len(items) != runs:
        cause = f"has {len(items)} item{'s' * (len(items) > 1)} for {runs} run{'s' * (runs > 1)}"
        raise InputError(name, cause, "Give one for each run, in their order.")
    return items or [None] * runs


def described(value: Any) -> str:
    return "None" if value is None else f"of the type {type(value).__name__}"


def _labels(value: Any) -> list[str]:
    return list(map(str, as_list(value)))


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "settings": as_settings,
    "threads": thread_count,
    "participants": _labels,
    "sessions": _labels,
    "bids_dir": lambda value: as_path("bids_dir", value),
    "derivatives": lambda value: [as_path("derivatives", each) for each in as_list(value)],
}
