"""Keeps the kernels' machine code on disk, in place of Numba's own cache.

Numba's numbers its files through an index, so two jobs that compile at once can leave one
processor's code under another's name. It also misses changes to the functions that a kernel
calls, ignores a read-only install's files, and fails with no folder to write to. Here a file's
name is a digest of all that its content depends on, so files are simply there or not.

Numba has no public way to store machine code. If the private one changes, kernels are compiled
anew in each process, which costs time and nothing else.
"""

import hashlib
import inspect
import logging
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

_KERNELS = Path(__file__).parent
_RUNTIME_IS_ENOUGH = "0.68."  # the Numba with which that was tried


def cache_folders() -> list[Path]:
    """All are read; the first that can be written is."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "shard-nipype")]
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folders = [_KERNELS / "__pycache__", user / "shard-nipype"]
    return [folder for folder in folders if folder.is_absolute()]


def keep_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Give `compiled`, which Numba has made of `function`, this cache."""
    if hasattr(compiled, "_cache"):
        compiled._cache = KernelCache(function, compiled._cache)
    else:
        _warn_once()


class KernelCache:
    def __init__(self, function: Callable[..., Any], replaced: Any) -> None:
        self._function, self._replaced = function, replaced
        self._source = _source_digest(Path(inspect.getfile(function)))

    def __getattr__(self, name: str) -> Any:
        """Whatever else Numba asks of a cache is left to its own, which stores nothing."""
        return getattr(self._replaced, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        return _unless_numba_changed(self._load, *arguments, **keywords)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        _unless_numba_changed(self._save, *arguments, **keywords)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core import compiler

        _prepare(context)
        name = self._file_name(signature, context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, payload = stored[:32], stored[32:]
                if checksum == hashlib.sha256(payload).digest():
                    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def _save(self, signature: Any, result: Any) -> None:
        from numba.core import serialize

        if result.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        payload = serialize.dumps(result._reduce())
        name = self._file_name(signature, result.codegen)
        for folder in cache_folders():
            partial = folder / f".{uuid.uuid4().hex}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(folder / name)
                return
            except OSError:
                with suppress(OSError):
                    partial.unlink()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        versions = (sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__)
        processor = codegen.magic_tuple()  # its architecture, model and instruction sets
        identity = (function.__module__, function.__qualname__, str(signature))
        checked = os.environ.get("NUMBA_BOUNDSCHECK")
        key = repr((identity, self._source, processor, versions, checked))
        return f"{function.__name__}.{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"


def _prepare(context: Any) -> None:
    """Machine code needs Numba's runtime, but not all that its compiler imports."""
    if numba.__version__.startswith(_RUNTIME_IS_ENOUGH):
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
    else:
        context.refresh()


def _unless_numba_changed(action: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return action(*arguments, **keywords)
    except Exception:
        _warn_once()
        return None


@cache
def _warn_once() -> None:
    logging.getLogger("shard_nipype").warning(
        "Compiled kernels cannot be kept with Numba %s, so each scan compiles its own. Results are "
        "the same. To save that time, install the Numba of docker/requirements.txt.",
        numba.__version__,
    )


@cache
def _source_digest(module: Path) -> str:
    """Of the module and the kernel modules that it imports, directly or not."""
    sources, waiting = {}, [module]
    while waiting:
        path = waiting.pop()
        sources[path] = path.read_bytes()
        imports = re.findall(rb"kernels\.(\w+)|kernels import (\([^)]*|.*)", sources[path])
        names = re.findall(r"\w+", b" ".join(b" ".join(pair) for pair in imports).decode())
        modules = {_KERNELS / f"{name}.py" for name in names}
        waiting += [other for other in modules if other not in sources and other.exists()]
    return hashlib.sha256(b"".join(sorted(sources.values()))).hexdigest()
